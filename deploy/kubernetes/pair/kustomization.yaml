# One area as an active service and its standby. Name your registry's copy of the image here, with `newName`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - a
  - b
images:
  - name: stirsense
    newTag: 0.1.0
