"""The command line. Commands import the library only once they run, so that --help is instant."""

import atexit
import gc
import importlib
import logging
import os
import pkgutil
import re
import signal
import sys
import threading
from typing import Any

import click

from mppflow.cli import commands
from mppflow.errors import MppflowError, SettingsError
from mppflow.execution.forking import prepare_to_fork
from mppflow.utils.failures import cause_of, is_s3_error, redact


class _Commands(click.Group):
    """Each module in `commands` defines the command of its own name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [module.name for module in pkgutil.iter_modules(commands.__path__)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return getattr(importlib.import_module(f"{commands.__name__}.{cmd_name}"), cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            command = (error.ctx or ctx).command_path
            raise click.UsageError(f"{error.format_message()} See '{command} --help'.") from error
        except BrokenPipeError:
            raise
        except (MppflowError, OSError) as error:
            if os.environ.get("MPPFLOW_TRACEBACK"):
                raise
            remedy = "" if isinstance(error, MppflowError) else ": check the path, rights and space"
            message = redact(" ".join(f"{error}{remedy}".split()))
            if isinstance(error, SettingsError):
                message = self._naming_the_flag(ctx, message)
            raise click.ClickException(message) from error
        except Exception as error:  # botocore's errors share no base with OSError
            if not is_s3_error(error):
                raise
            message = f"S3 failed ({cause_of(error)}): check the endpoint and credentials"
            raise click.ClickException(f"{message}, and run again") from error

    def _naming_the_flag(self, ctx: click.Context, message: str) -> str:
        """Return a settings error with the command's flag in place of the Python name."""
        command = self.get_command(ctx, ctx.invoked_subcommand or "")
        found = re.fullmatch(r"(?:detect\.)?(\w+)(?:\.\d+)?: (.+)", message)
        for parameter in command.params if command else ():
            if found and isinstance(parameter, click.Option) and parameter.name == found[1]:
                return f"{max(parameter.opts, key=len)}: {found[2]}"
        return message


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="mppflow")
def cli() -> None:
    """Find and count small, crowded objects in satellite and aerial scenes."""


def _repeat_lost_signal(lost: Any) -> None:
    """Send a signal again if it landed in a finaliser, where Python discards it."""
    if issubclass(lost.exc_type, KeyboardInterrupt | SystemExit):
        number = signal.SIGINT if lost.exc_type is KeyboardInterrupt else signal.SIGTERM
        threading.Timer(0.05, os.kill, (os.getpid(), number)).start()
    else:
        sys.__unraisablehook__(lost)


class _Labelled(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{record.levelname.capitalize()}: {record.message}"


def main() -> None:
    # Imports and compilation make millions of objects that last, which collections only revisit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if logging.lastResort:
        logging.lastResort.setFormatter(_Labelled())
    sys.unraisablehook = _repeat_lost_signal
    # A plain kill unwinds like Ctrl-C, so that workers and partial files are cleared away.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if sys.argv[1:2] == ["detect"]:
        prepare_to_fork()
    cli(prog_name="mppflow")
