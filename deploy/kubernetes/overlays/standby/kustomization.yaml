# A second master, which takes over when the first ends, freezes or is cut off. The two are equals:
# whichever starts first leads. Clients call polylin-master.polylin,polylin-standby.polylin.
#
# Both mount the state directory, so its volume must be ReadWriteMany, with a `flock` that holds
# between nodes: NFS 4 or CephFS, for example.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - standby.yaml
patches:
  - path: claim.yaml
  - path: master.yaml
  - path: worker.yaml
# The standby runs the master's pod, with all that the overlays before this one have done to it.
replacements:
  - source: {kind: Deployment, name: polylin-master, fieldPath: spec.template.spec}
    targets:
      - select: {kind: Deployment, name: polylin-standby}
        fieldPaths: [spec.template.spec]
        options: {create: true}
