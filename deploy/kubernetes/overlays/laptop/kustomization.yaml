# Small requests, for a cluster of 2 cores and 4 GiB such as kind's or minikube's.
# The limits add up to 3 GiB, and each worker has 300 MB for shards.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: master.yaml
  - path: worker.yaml
