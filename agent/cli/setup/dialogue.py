"""Questions and answers on a terminal, in the user's language."""

import getpass
import io
import sys
from collections.abc import Callable
from typing import TypeVar

from agent.config.mistakes import ConfigError
from agent.errors import BadRequest
from agent.language import Language, Text, capitalised, cause_of

Answer = TypeVar("Answer")

SKIP = "-"
_YES, _NO = ("y", "yes", "д", "да"), ("n", "no", "н", "нет")


class Dialogue:
    """Asks the user and tells them. When it is unattended, each question takes its default."""

    def __init__(self, language: Language, *, is_unattended: bool) -> None:
        self.language = language
        self.is_unattended = is_unattended
        if isinstance(sys.stdin, io.TextIOWrapper) and not is_unattended:
            sys.stdin.reconfigure(encoding="utf-8", errors="ignore")  # Backspace may leave half of a letter.

    def show(self, text: str) -> None:
        print(self.language.show(text), flush=True)

    def tell(self, key: str, **values: object) -> None:
        self.show(Text(key, **values))

    def begin(self, key: str) -> None:
        """Print the heading of a step."""
        print(f"\n== {self.language(key)} ==", flush=True)

    def ask(self, question: Text, default: str = "") -> str:
        if self.is_unattended:
            return default
        hint = f" [{default}]" if default else ""
        typed = input(f"{self.language.show(question)}{hint}: ")
        return "".join(character for character in typed if character.isprintable()).strip() or default

    def ask_until_valid(self, question: Text, default: str, parse: Callable[[str], Answer]) -> Answer | None:
        """Ask until `parse` takes the answer without raising BadRequest. Return None if the question is skipped."""
        while (typed := self.ask(question, default)) not in ("", SKIP):
            try:
                return parse(typed)
            except BadRequest as mistake:
                if self.is_unattended:
                    raise
                if isinstance(mistake, ConfigError):
                    self.tell("setup.not_understood", detail="; ".join(own.message for own in mistake.mistakes))
                else:
                    self.show(capitalised(self.language.show(cause_of(mistake))))
        return None

    def ask_secret(self, question: Text) -> str:
        if self.is_unattended:
            return ""
        try:
            return getpass.getpass(f"{self.language.show(question)} ({self.language('setup.hidden')}): ")
        except UnicodeError:
            return self.ask_secret(question)

    def ask_new_password(self, question: Text) -> str:
        """Ask for a password twice, until both agree. An empty one means none."""
        while password := self.ask_secret(question):
            if password.isprintable() and password == self.ask_secret(Text("setup.again")):
                break
            self.tell("setup.passwords_differ")
        return password

    def confirm(self, question: Text, *, default: bool, if_skipped: bool = False) -> bool:
        hint = self.language("setup.yes" if default else "setup.no")
        typed = None
        while typed not in (*_YES, *_NO, SKIP):
            typed = self.ask(Text("setup.yes_or_no", question=question), hint).lower()
        return if_skipped if typed == SKIP else typed in _YES
