# Three workers, each with a volume. This example has not been run on a cluster.
#
#   docker build --tag gmstream .
#   kubectl create secret generic gmstream --from-literal=token=$(openssl rand -hex 16)
#   kubectl apply --filename examples/kubernetes/workers.yaml

# Workers reach each other by these names, also while they warm up or hand over.
apiVersion: v1
kind: Service
metadata: {name: gmstream-peers}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: gmstream}
  ports: [{name: http, port: 6066}]
---
# Queries go here, and so only to workers that are ready.
apiVersion: v1
kind: Service
metadata: {name: gmstream}
spec:
  selector: {app: gmstream}
  ports: [{name: http, port: 6066}]
---
# With one standby, one worker may be away at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: gmstream}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: gmstream}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: gmstream}
spec:
  serviceName: gmstream-peers
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: gmstream}
  template:
    metadata:
      labels: {app: gmstream}
    spec:
      # A worker takes up to 60 s to hand over, and 20 s more to checkpoint and leave.
      terminationGracePeriodSeconds: 90
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      # gmstream does not know which workers share a node, so keep them apart.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: gmstream}
      containers:
        - name: worker
          image: gmstream
          imagePullPolicy: IfNotPresent
          args:
            - worker
            - --broker=kafka:9092
            - --topic=orders
            - --key=shop
            - --id=order
            - --weight=price
            - --memory-limit=1GB
            - --state-dir=/var/lib/gmstream
            - --host=0.0.0.0
            - --advertise=http://$(POD).gmstream-peers:6066
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: GMSTREAM_TOKEN
              valueFrom:
                secretKeyRef: {name: gmstream, key: token}
          ports: [{name: http, containerPort: 6066}]
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          # /healthz answers throughout a restore, so a long one needs no startup probe.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          volumeMounts: [{name: state, mountPath: /var/lib/gmstream}]
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
