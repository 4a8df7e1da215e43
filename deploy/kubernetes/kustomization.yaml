# kubectl apply -k deploy/kubernetes, after the steps in docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: mppflow
resources: [storage.yaml, dask.yaml, flows.yaml]

images:
  - name: mppflow
    newName: registry.example.com/mppflow
    newTag: cuda

generatorOptions:
  disableNameSuffixHash: true # kustomize would not rename them inside the DaskCluster
configMapGenerator:
  - name: mppflow-schedules
    files: [mppflow.toml]
  # Whoever reaches a dask port can run code, so each side must show the key.
  - name: mppflow-dask
    literals:
      - DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
      - DASK_DISTRIBUTED__COMM__TLS__CA_FILE=/keys/tls.crt
      - DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT=/keys/tls.crt
      - DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY=/keys/tls.key
      - DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT=/keys/tls.crt
      - DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY=/keys/tls.key
      - DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT=/keys/tls.crt
      - DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY=/keys/tls.key
      # The operator needs an answer on the HTTP port. It gets /health and nothing more.
      - DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES=["distributed.http.health"]
      - NUMBA_NUM_THREADS=1
      # By dask's default, freed memory is handed back at once, which slows the network.
      - MALLOC_TRIM_THRESHOLD_=1073741824
      - MALLOC_MMAP_THRESHOLD_=33554432
