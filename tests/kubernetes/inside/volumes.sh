#!/usr/bin/env bash
# This stands in for a cluster's storage provisioner. It offers a few local volumes in the default
# class, and replaces each with an empty one when its claim is deleted.
set -euo pipefail

VOLUMES=4

add_volume() {
  # Only root can write to the folder, as on a new disk, so a pod needs its fsGroup.
  local name=local-$SRANDOM
  mkdir -p "/var/lib/volumes/$name"
  kubectl create --filename - <<END
apiVersion: v1
kind: PersistentVolume
metadata: {name: $name}
spec:
  storageClassName: standard
  capacity: {storage: 20Gi}
  accessModes: [ReadWriteOnce, ReadWriteMany]
  persistentVolumeReclaimPolicy: Retain
  local: {path: /var/lib/volumes/$name}
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [node]}]
END
}

kubectl create --filename - <<END
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: standard
  annotations: {storageclass.kubernetes.io/is-default-class: "true"}
provisioner: kubernetes.io/no-provisioner
volumeBindingMode: WaitForFirstConsumer
END
for _ in $(seq "$VOLUMES"); do add_volume; done

# The API server ends every watch after a while.
while true; do
  kubectl get persistentvolumes --watch --output 'jsonpath={.metadata.name} {.status.phase}{"\n"}' |
    while read -r name phase; do
      # A volume is reported several times as it goes, but its folder is there only the first time.
      if [ "$phase" = Released ] && [ -d "/var/lib/volumes/$name" ]; then
        rm -rf "/var/lib/volumes/$name"
        kubectl delete persistentvolume "$name" --wait=false --ignore-not-found
        add_volume
      fi
    done || sleep 1
done
