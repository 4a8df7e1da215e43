# `mppflow serve`, with its own Prefect server on the pod's loopback.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mppflow-flows
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: mppflow-flows }
  template:
    metadata:
      labels: { app.kubernetes.io/name: mppflow-flows }
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: flows
          image: mppflow
          args: [mppflow, serve, /etc/mppflow/mppflow.toml]
          envFrom:
            - configMapRef: { name: mppflow-dask }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          resources:
            requests: { cpu: "1", memory: 4Gi }
          volumeMounts:
            - { name: schedules, mountPath: /etc/mppflow, readOnly: true }
            - { name: keys, mountPath: /keys, readOnly: true }
            - { name: data, mountPath: /data }
            - { name: state, mountPath: /state }
      volumes:
        - { name: schedules, configMap: { name: mppflow-schedules } }
        - { name: keys, secret: { secretName: mppflow-dask } }
        - { name: data, persistentVolumeClaim: { claimName: mppflow-data } }
        - { name: state, persistentVolumeClaim: { claimName: mppflow-state } }
