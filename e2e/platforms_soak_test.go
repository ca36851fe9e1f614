//go:build soak

package e2e

import "testing"

func TestSoakScripts(t *testing.T) { runScripts(t, "testdata/script/soak") }
