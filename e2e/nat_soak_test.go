//go:build linux && soak

package e2e

import "testing"

func TestWorkersBehindNATsTrainA200MBModel(t *testing.T) { trainAcrossNATs(t, 7100, 200e6) }
