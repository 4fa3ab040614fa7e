blueprint:
  name: Flow meter incidents / Нештатные ситуации расходомеров
  description: >-
    Runs your action when any meter's incident opens or ends, and when the agent goes offline or comes back.
    In the action, use {{ title }} and {{ message }}. They come in the agent's language.
  domain: automation
  homeassistant:
    min_version: 2024.10.0
  input:
    action:
      name: Action / Действие
      selector:
        action:
      default:
        - action: persistent_notification.create
          data:
            title: "{{ title }}"
            message: "{{ message }}"
    base_topic:
      name: Base topic / Базовый топик
      description: The agent's mqtt.base_topic.
      selector:
        text:
      default: flowmeter2mqtt
    patience:
      name: Patience / Ожидание
      description: For how long the agent may be offline, as it is during a restart.
      selector:
        number: { min: 0, max: 3600, unit_of_measurement: s, mode: box }
      default: 20
    offline_message:
      name: When the agent is offline / Если агент не в сети
      selector:
        text:
      default: The agent is offline, and no meter is read. / Агент не в сети, приборы не опрашиваются.
    online_message:
      name: When it is back / Если он снова в сети
      selector:
        text:
      default: The agent is back. / Агент снова в сети.

mode: parallel
max: 200

trigger_variables:
  base_topic: !input base_topic

triggers:
  - trigger: mqtt
    id: incident
    topic: "{{ base_topic }}/+/incident"
  - trigger: mqtt
    id: offline
    topic: "{{ base_topic }}/agent/availability"
    payload: offline

actions:
  - if:
      - condition: trigger
        id: incident
    then:
      - variables:
          title: "{{ base_topic }}"
          message: "{{ trigger.payload_json.text }}"
          incident: "{{ trigger.payload_json }}"
      - sequence: !input action
    else:
      - wait_for_trigger: &online
          - trigger: mqtt
            topic: "{{ base_topic }}/agent/availability"
            payload: online
        timeout: !input patience
      - condition: "{{ not wait.completed }}"
      - variables:
          title: "{{ base_topic }}"
          message: !input offline_message
      - sequence: !input action
      - wait_for_trigger: *online
      - variables:
          message: !input online_message
      - sequence: !input action
