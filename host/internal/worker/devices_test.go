package worker

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk"
)

func TestOwnerChoosesTheDevicesAndAnIntegratedOneMustBeListed(t *testing.T) {
	found := map[string]sdk.Capabilities{"gpu": {Devices: []sdk.Device{
		{ID: "GPU-b1", Memory: 24 << 30}, {ID: "GPU-a2", Memory: 8 << 30}, {ID: "0", Memory: 512 << 20},
	}}}
	require.Equal(t, found["gpu"].Devices[:2], Grants{}.Lent(found))
	for list, want := range map[string]string{
		"": "", "all": "GPU-b1 GPU-a2 0", "none": "", "0": "GPU-b1", "2 GPU-a": "GPU-a2 0",
	} {
		ids, err := ChooseGPUs(strings.Fields(list), Devices(found))
		require.NoError(t, err)
		var lent []string
		for _, d := range (Grants{GPUs: ids}).Lent(found) {
			lent = append(lent, d.ID)
		}
		require.Equal(t, want, strings.Join(lent, " "), list)
	}
	for _, entry := range []string{"3", "GPU-", "-1"} {
		_, err := ChooseGPUs([]string{entry}, Devices(found))
		require.ErrorContains(t, err, "among 0 (, GPU-b1)", entry)
	}
}
