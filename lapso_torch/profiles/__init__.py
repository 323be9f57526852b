"""Hourly time series: the embedded year, users' files, features and splits."""

from lapso_torch.profiles.embedded import rts_gmlc_plants, rts_gmlc_profiles
from lapso_torch.profiles.features import FeatureSpec, build_features, feature_spec
from lapso_torch.profiles.reader.read import ProfileWarning, read_profiles
from lapso_torch.profiles.splits import Split, split_blocks
from lapso_torch.profiles.writing import write_profiles

__all__ = [
    "FeatureSpec",
    "ProfileWarning",
    "Split",
    "build_features",
    "feature_spec",
    "read_profiles",
    "rts_gmlc_plants",
    "rts_gmlc_profiles",
    "split_blocks",
    "write_profiles",
]
