import sys
from typing import TYPE_CHECKING

import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home

if TYPE_CHECKING:
    from icat_admin.web.logins import Login, Role


@click.group("login")
def command() -> None:
    """Manage the logins of the web pages.

    On a terminal, ICAT asks for the password. Otherwise it reads the first line of standard input.
    """


@command.command("add")
@click.argument("name")
@click.option(
    "--role",
    type=click.Choice(["administrator", "read-only"]),
    required=True,
    help="A read-only login sees and downloads everything, and changes nothing.",
)
@reporting
def add(home: Home, name: str, role: "Role") -> Outcome:
    """Add a login.

    ICAT records its name with whatever it does.
    """
    from icat_admin.web.logins import add_login, checked_name

    login = add_login(home, checked_name(name), role, _new_password())
    return Outcome(_as_json(login), [f"Added {login.name}, as {login.role}."])


@command.command("list")
@reporting
def list_logins(home: Home) -> Outcome:
    """List the logins."""
    from icat_admin.web.logins import load_logins

    logins = load_logins(home).values()
    lines = [f"{login.role:<14} {login.name}" for login in logins]
    none = ["There are no logins. Add one with `icat login add NAME --role administrator`."]
    return Outcome({"logins": [_as_json(login) for login in logins]}, lines or none)


@command.command("password")
@click.argument("name")
@reporting
def change_password(home: Home, name: str) -> Outcome:
    """Give a login a new password, and log it out everywhere."""
    from icat_admin.web.logins import set_password

    login = set_password(home, name, _new_password())
    return Outcome(_as_json(login), [f"{login.name} has a new password."])


@command.command("remove")
@click.argument("name")
@reporting
def remove(home: Home, name: str) -> Outcome:
    """Remove a login. What it did stays on record under its name."""
    from icat_admin.web.logins import remove_login

    login = remove_login(home, name)
    return Outcome(_as_json(login), [f"Removed {login.name}."])


def _new_password() -> str:
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    return sys.stdin.buffer.readline().decode(errors="surrogateescape").rstrip("\r\n")


def _as_json(login: "Login") -> dict[str, str]:
    return {"name": login.name, "role": login.role}
