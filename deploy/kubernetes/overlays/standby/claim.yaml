apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: polylin-state
spec:
  accessModes: [ReadWriteMany]
  # Name a class that offers it, unless the default one does.
  # storageClassName: nfs
