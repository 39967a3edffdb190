apiVersion: v1
kind: Service
metadata:
  name: stirsense
  labels:
    app.kubernetes.io/name: stirsense
spec:
  clusterIP: None
  # With the plant link down the pod is not ready, and that is when clients must hear that quality is bad.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: stirsense
  ports:
    - { name: http, port: 8000, targetPort: http }
    - { name: opcua, port: 4841, targetPort: opcua }
