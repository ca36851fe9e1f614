//go:build linux && soak

package e2e

import "testing"

func TestNoSettingCostsALease(t *testing.T) {
	for _, codec := range []string{"none", "bf16", "int8", "int4", "topk"} {
		for _, more := range []string{"", ", fragments = 4", ", aggregators = 1", ", aggregators = 1, fragments = 4"} {
			t.Run(codec+more, func(t *testing.T) { keepLeases(t, "codec = '"+codec+"'"+more) })
		}
	}
}
