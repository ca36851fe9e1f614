package gpu

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk"
)

func TestOnlyApplesOwnChipsHaveAGPU(t *testing.T) {
	want := sdk.Device{ID: "mps", Vendor: "apple", Name: "Apple M2 Pro", Memory: 16 << 30}
	require.Equal(t, []card{{Device: want}}, parseApple("Apple M2 Pro\n25769803776\n"))
	require.Empty(t, parseApple("Intel(R) Core(TM) i7-9750H CPU @ 2.60GHz\n17179869184\n"))
	_, err := visibility([]sdk.Device{want})
	require.NoError(t, err)
}
