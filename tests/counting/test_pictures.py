import runpy

from tests.servers.process import REPOSITORY


async def test_the_manuals_pictures_are_what_the_engine_decides():
    folder = REPOSITORY / "docs/pictures"
    drawn = await runpy.run_path(str(folder / "draw.py"))["pictures"]()
    assert drawn == {name: (folder / name).read_text() for name in drawn}, (
        "run docs/pictures/draw.py"
    )
