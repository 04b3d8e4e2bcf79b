import zipfile

from hatchling.builders.wheel import WheelBuilder

from tests.support.manual import ROOT


def test_the_wheel_holds_every_template_stylesheet_and_migration(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = {
        path.relative_to(ROOT / folder).as_posix()
        for folder in ("common", "coordinator", "source_node", "cli")
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert packed == sources
    assert {name.rpartition(".")[2] for name in packed} >= {"py", "html", "css"}
