apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - config.yaml
  - gateway.yaml
  - consumer.yaml
  - lag.yaml
  - autoscaling.yaml
images:
  # Build it from deploy/Dockerfile, push it, and put its name here.
  - name: spanferry
    newName: spanferry
    newTag: 0.1.0
