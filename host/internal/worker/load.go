package worker

import (
	"time"

	"github.com/shirou/gopsutil/v4/cpu"

	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
)

// Below quietLoad, in cores, the owner counts as away.
const quietLoad = 0.5

// OwnersCPU returns the processor seconds that all but this host and its tasks have used.
func OwnersCPU() float64 {
	all, err := cpu.Times(false)
	if err != nil || len(all) == 0 {
		return 0
	}
	// Interrupts are left out, since the tasks' own traffic causes most.
	return all[0].User + all[0].Nice + all[0].System - launcher.CPUSeconds()
}

// A load follows what the owner's own programs use.
type load struct {
	cores      float64
	quietSince time.Time

	sampled time.Time
	seconds float64 // as they stood then
	recent  float64 // cores, over the last interval alone
}

// sample takes the lower of two intervals, since a task's time can be missing
// from one reading while its process is being reaped.
func (l *load) sample(seconds float64, now time.Time) {
	if l.sampled.IsZero() {
		l.quietSince = now
	} else if span := now.Sub(l.sampled).Seconds(); span > 0 {
		latest := max(seconds-l.seconds, 0) / span
		if l.cores, l.recent = min(latest, l.recent), latest; l.cores >= quietLoad {
			l.quietSince = now
		}
	}
	l.sampled, l.seconds = now, seconds
}

func (l *load) quiet() time.Duration { return l.sampled.Sub(l.quietSince) }
