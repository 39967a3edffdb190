# Each calls the other "partner", so that both can have the same configuration.
apiVersion: v1
kind: Service
metadata:
  name: partner
spec:
  type: ExternalName
  externalName: stirsense.stirsense-a.svc.cluster.local
