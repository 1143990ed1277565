"""Checks the manifests that a kustomization lists against Kubernetes' and KEDA's schemas, and prints them as JSON."""

import json
import sys
from pathlib import Path

import kubernetes_validate
import yaml
from cloudcoil.models.keda.v1alpha1 import ScaledObject

folder = Path(sys.argv[1])
files = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
objects = [o for name in files for o in yaml.safe_load_all((folder / name).read_text())]

for manifest in objects:
    if manifest["kind"] == "ScaledObject":
        # The model ignores unknown keys, so one that is misspelt goes missing here.
        model = ScaledObject.model_validate(manifest)
        assert model.model_dump(by_alias=True, exclude_unset=True) == manifest
    else:
        kubernetes_validate.validate(manifest, "1.33", strict=True)

print(json.dumps(objects))
