# Every area. Name your registry's copy of the image here, with `newName`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - areas/north
  - areas/south
images:
  - name: stirsense
    newTag: 0.1.0
