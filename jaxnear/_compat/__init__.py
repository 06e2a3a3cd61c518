"""Every version gate and workaround for JAX. No other code reads its version.

| module           | works around                                                 | JAX              |
|------------------|--------------------------------------------------------------|------------------|
| `compilation`    | slow compilation on CPU; a trace state that has moved        | each says        |
| `custom_rules`   | derivative rules that are lost in a differentiated `scan`    | before 0.12      |
| `kernels`        | slow or failing CPU kernels; loops of many small kernels     | seen on 0.10     |
| `lapack_threads` | batched LAPACK calls that hang on CPU                        | 0.10.0 to 0.11.0 |
| `meshes`         | renamed interfaces, and functions that fail on sharded input | each says        |
| `settings`       | rules traced without our settings; `enable_x64`'s older name | all; 0.7         |

Delete an entry once the oldest supported release no longer needs it.
"""
