apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: polylin

resources:
  - namespace.yaml
  - master.yaml
  - worker.yaml
  - network-policy.yaml

images:
  - name: polylin
    # Where you pushed the image.
    newName: registry.example.com/polylin
    newTag: 0.1.0

# Keep this order: the standby is a copy of the master as the overlays before it leave that.
components:
  # - overlays/laptop
  # - overlays/tls
  # - overlays/prometheus-operator
  # - overlays/standby
