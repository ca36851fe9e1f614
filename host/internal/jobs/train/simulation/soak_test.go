//go:build soak

package simulation

import "testing"

func TestAJobSurvivesAThousandSeeds(t *testing.T) { survive(t, 1000) }

func TestTwentySchedulersArePlacedWithTwentySeeds(t *testing.T) { compete(t, 20) }
