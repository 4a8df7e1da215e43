# Workers and flows must see scenes, work files and the catalogue under the same paths.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: mppflow-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 500Gi }
---
# Prefect's SQLite database, which must not lie on a network file system.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: mppflow-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 10Gi }
