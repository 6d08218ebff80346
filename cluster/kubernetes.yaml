# A run on Kubernetes, for the Dask operator. Change the image (in all three places), the store and
# the number of workers. The secret holds AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dpqc
spec:
  job:
    spec:
      restartPolicy: Never  # status 1 only means that some files failed
      containers:
        - name: job
          image: dpqc-dask
          args: [dpqc, run, ifloods, -o, "s3://my-bucket/ifloods.zarr", --scheduler, "tcp://dpqc-scheduler:8786"]
          envFrom:
            - secretRef: {name: dpqc-s3}
          resources:
            requests: {cpu: "1", memory: 2Gi}
  cluster:
    spec:
      worker:
        replicas: 32
        spec:
          containers:
            - name: worker
              image: dpqc-dask
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 1400MiB]
              env:
                - {name: MALLOC_ARENA_MAX, value: "1"}
                - {name: MALLOC_TRIM_THRESHOLD_, value: "268435456"}
                - {name: MALLOC_TOP_PAD_, value: "67108864"}
                - {name: MALLOC_MMAP_THRESHOLD_, value: "33554432"}
              envFrom:
                - secretRef: {name: dpqc-s3}
              resources:
                requests: {cpu: "1", memory: 1500Mi}
                limits: {memory: 1500Mi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: dpqc-dask
              args: [dask, scheduler]
              env:
                - {name: DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES, value: "0"}
                - {name: DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING, value: "False"}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dpqc
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
