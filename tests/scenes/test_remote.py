import logging
import pickle
import re
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from scenes import ground
from scenes.ground import read_all

from mppflow.errors import SceneError
from mppflow.scenes.opening import open_scene
from mppflow.scenes.staging import TILE, StagedScene
from mppflow.storage import filesystem, write_bytes


class Files(BaseHTTPRequestHandler):
    def do_GET(self):
        path = self.server.folder / self.path[1:].partition("?")[0]
        if not path.is_file() or self.server.status:
            return self.send_error(self.server.status or 404)
        content = path.read_bytes()
        wanted = self.server.ranges and re.match(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        self.send_response(206 if wanted else 200)
        if wanted:
            first, last = int(wanted[1]), min(int(wanted[2]), len(content) - 1)
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(content)}")
            content = content[first : last + 1]
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        server.folder, server.ranges, server.status = tmp_path, True, None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("query", ["", "?sig=SECRET&se=2030"])
def test_a_scene_is_read_over_http(ranges, query, server, tmp_path):
    server.ranges = ranges
    ground.LOSSLESS["cog"](tmp_path)
    scene = open_scene(f"{server.url}/a.tif{query}", 0.5)
    assert np.array_equal(scene.read(scene.grid.bounds)[0], ground.pixels())
    assert scene.name == "a" and "SECRET" not in repr(scene)


def test_failures_name_the_url_but_not_its_token(server, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    ground.save(tmp_path / "a.tif", np.tile(ground.pixels(), (8, 1, 1)))
    (tmp_path / "page.tif").write_text("<html>Sign in</html>")
    query = "?sig=SECRET"
    scene = open_scene(f"{server.url}/a.tif{query}", 0.5)

    def failure(attempt, *arguments):
        with pytest.raises(SceneError, match=server.url) as caught:
            attempt(*arguments)
        assert "SECRET" not in "".join(traceback.format_exception(caught.value)) + caplog.text
        return str(caught.value)

    assert "does not exist" in failure(open_scene, f"{server.url}/gone.tif{query}", 0.5)
    assert "not a raster" in failure(open_scene, f"{server.url}/page.tif{query}", 0.5)
    server.status = 403
    assert "403" in failure(open_scene, f"{server.url}/b.tif{query}", 0.5)
    assert "403" in failure(scene.read, scene.grid.bounds)


def test_a_scene_and_its_mask_are_read_from_s3_and_staged_there(bucket, tmp_path):
    valid = np.tri(256, dtype=bool)
    ground.NODATA["external mask"](tmp_path / "a.tif", ground.pixels(), valid)
    for path in tmp_path.iterdir():
        write_bytes(f"{bucket}/{path.name}", path.read_bytes())
    staged = StagedScene(open_scene(f"{bucket}/a.tif", 0.5), f"{bucket}/work/staged.zarr")
    staged.create()
    staged = pickle.loads(pickle.dumps(staged))
    bounds = staged.scene.grid.bounds
    assert sum(map(staged.stage, bounds.tiles(TILE))) == valid.sum()
    assert np.array_equal(staged.read(bounds)[0], ground.pixels() * valid[..., None])


def test_an_object_that_appears_or_is_replaced_is_read_afresh(bucket, tmp_path):
    with pytest.raises(SceneError, match="does not exist"):
        open_scene(f"{bucket}/a.tif", 0.5)
    image, prints = np.tile(ground.pixels(), (2, 2, 1)), set()
    for _ in range(2):
        image[250, 250] ^= 1
        write_bytes(f"{bucket}/a.tif", ground.save(tmp_path / "a.tif", image).read_bytes())
        scene = open_scene(f"{bucket}/a.tif", 0.5)
        assert np.array_equal(scene.read(scene.grid.bounds)[0], image)
        prints.add(scene.fingerprint)
    assert len(prints) == 2


def test_zarr_is_read_from_s3(bucket, tmp_path):
    system, path = filesystem(f"{bucket}/a.zarr")
    system.put(str(ground.LOSSLESS["zarr"](tmp_path)), path, recursive=True)
    assert np.array_equal(read_all(f"{bucket}/a.zarr")[0], ground.pixels())
