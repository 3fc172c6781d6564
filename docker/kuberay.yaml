# A Ray cluster for the KubeRay operator. It needs the image where the nodes can pull it, and the secret that
# docs/cluster.md describes: Ray's token, and the addresses of the storage, MLflow and Optuna's database.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: somnobench
  annotations:
    ray.io/overwrite-container-cmd: "true" # run the commands below, not the operator's own `ray start`
spec:
  rayVersion: "2.61.0"
  enableInTreeAutoscaling: true
  autoscalerOptions: # the operator hands its autoscaler no token by itself
    env: &token-on # also for the operator's init container, which waits for the head
      - {name: RAY_AUTH_MODE, value: token}
      - name: RAY_AUTH_TOKEN
        valueFrom:
          secretKeyRef: {name: somnobench, key: RAY_AUTH_TOKEN}
  headGroupSpec:
    rayStartParams: {}
    template:
      spec:
        securityContext: &not-root
          runAsNonRoot: true
          runAsUser: 1000
        containers:
          - name: head
            image: &image somnobench:0.2.0
            command: [tini, --, entrypoint.sh]
            args: [head, --dashboard-host, 0.0.0.0, --no-monitor] # the autoscaler is the monitor
            envFrom: &settings
              - secretRef: {name: somnobench}
            env: *token-on
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
            resources:
              limits: {cpu: "4", memory: 16Gi}
            readinessProbe: &check
              exec:
                command: [entrypoint.sh, check-ray]
              initialDelaySeconds: 20
              periodSeconds: 30
              timeoutSeconds: 20
              failureThreshold: 10
            livenessProbe: *check
  workerGroupSpecs:
    - groupName: gpu
      replicas: 2
      minReplicas: 0
      maxReplicas: 1000
      rayStartParams: {num-cpus: "4", num-gpus: "1"} # what the autoscaler expects of a new worker
      template:
        spec:
          securityContext: *not-root
          containers:
            - name: worker
              image: *image
              command: [tini, --, entrypoint.sh]
              args: [worker, --num-cpus, "4", --num-gpus, "1"] # the operator sets RAY_ADDRESS
              envFrom: *settings
              env: *token-on
              resources:
                limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: 1}
              readinessProbe: *check
              livenessProbe: *check
