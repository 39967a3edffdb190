apiVersion: v1
kind: Namespace
metadata:
  name: stirsense
  labels:
    pod-security.kubernetes.io/enforce: restricted
