//go:build linux && soak

package main

import "testing"

func TestWorkersBehindNATsTrainA200MBModel(t *testing.T) { trainAcrossNATs(t, 7100, 200e6) }
