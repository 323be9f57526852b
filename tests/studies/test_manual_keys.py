from pathlib import Path

from lapso_torch.studies.train.config import TrainConfig

DOCS = Path(__file__).parents[2] / "docs"


def test_the_manual_lists_every_config_key():
    page = (DOCS / "training.md").read_text(encoding="utf-8")
    keys = TrainConfig().model_dump()
    regimes = (DOCS / "regimes.md").read_text(encoding="utf-8")
    assert all(f"| `{key}" in regimes for key in keys.pop("regime"))
    for key, value in keys.items():
        for name in [f"{key}.{inner}" for inner in value] if isinstance(value, dict) and value else [key]:
            assert f"`{name}`" in page
