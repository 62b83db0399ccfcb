from tests.gpu.binaries import assert_every_kernel_compiles


def test_every_kernel_compiles():
    assert_every_kernel_compiles(sm_75="float64", sm_80="float16", sm_90="bfloat16")
