import threading
import webbrowser

import click

from mppflow.cli.options import shared


@click.command(short_help="Look at a catalogue on a map, and check its counts.")
@click.argument("catalog")
@click.option("--area", "--aoi", metavar="FILE", help="Polygons to show, and to count by.")
@shared("area-name")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="N",
    help="The port to listen on [any free one].",
)
@click.option("--no-browser", is_flag=True, help="Only print the address.")
@shared("signer")
def view(
    catalog: str,
    area: str | None,
    area_name: str | None,
    port: int | None,
    no_browser: bool,
    signer: str | None,
) -> None:
    """Serve a page about CATALOG on 127.0.0.1, until Ctrl-C, and print its address.

    It has a map, counts over time, and cells to review for an estimate of the true count. Verdicts
    are written to the catalogue, so give the address, which holds a token, to nobody else.
    """
    from mppflow.view.server import ViewServer

    def announce(address: str) -> None:
        click.echo(address)
        click.echo("Ctrl-C stops the server.", err=True)
        if not no_browser:  # a browser in the terminal would not return
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

    try:
        ViewServer(catalog, area, area_name, port or 0, signer, announce).run()
    except KeyboardInterrupt:
        return
