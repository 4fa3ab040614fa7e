import json

from tests.support.consumers import BASE


def published(site, topic):
    """Every payload that a site's agent has sent on a topic under the base, decoded."""
    return [json.loads(payload) for payload in site.consumers.published[f"{BASE}/{topic}"]]
