# One claim that one pod can mount, and not a claim template: a second replica, which would write the same
# tags, then cannot start.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: store
spec:
  accessModes: [ReadWriteOncePod]
  resources:
    requests:
      storage: 3Gi
