"""Hourly time series: the embedded year, users' files, features and splits."""

from lapso_torch.profiles.embedded import rts_gmlc_plants, rts_gmlc_profiles
from lapso_torch.profiles.features import FeatureSpec, build_features, feature_spec
from lapso_torch.profiles.splits import Split, split_blocks

__all__ = [
    "FeatureSpec",
    "Split",
    "build_features",
    "feature_spec",
    "rts_gmlc_plants",
    "rts_gmlc_profiles",
    "split_blocks",
]
