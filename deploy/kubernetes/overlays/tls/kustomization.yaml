# TLS from clients to the master, and mutual TLS from the master to the workers.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: master.yaml
  - path: worker.yaml
