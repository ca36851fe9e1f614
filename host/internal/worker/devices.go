package worker

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/hypha-host/hypha/sdk"
)

// integratedMemory is the most that firmware usually sets aside for a
// processor's own graphics. No vendor's tool says which device that is.
const integratedMemory = 2 << 30

// Devices lists what the executors have found, each at its number.
func Devices(executors map[string]sdk.Capabilities) (all []sdk.Device) {
	for _, name := range slices.Sorted(maps.Keys(executors)) {
		for _, d := range executors[name].Devices {
			if !slices.ContainsFunc(all, func(seen sdk.Device) bool { return seen.ID == d.ID }) {
				all = append(all, d)
			}
		}
	}
	return all
}

// ChooseGPUs turns the operator's list into Grants.GPUs. Numbers become ids now,
// since they shift when a device is lost.
func ChooseGPUs(list []string, all []sdk.Device) (ids []string, err error) {
	if list != nil && len(list) == 0 || slices.Equal(list, []string{"none"}) {
		return []string{}, nil
	}
	for _, entry := range list {
		if entry == "all" {
			return []string{entry}, nil
		}
		var named, choices []string
		_, notNumber := strconv.Atoi(entry)
		for i, d := range all {
			choices = append(choices, fmt.Sprintf("%d (%s, %s)", i, d.Name, d.ID))
			if entry == strconv.Itoa(i) || notNumber != nil && strings.HasPrefix(d.ID, entry) {
				named = append(named, d.ID)
			}
		}
		if len(all) == 0 {
			return nil, fmt.Errorf("gpus names %q, but no GPU was found; `hypha doctor` says why", entry)
		} else if len(named) != 1 {
			return nil, fmt.Errorf("gpus: %q names %d devices; choose all, none, or among %s", entry, len(named), strings.Join(choices, ", "))
		}
		ids = append(ids, named[0])
	}
	return ids, nil
}

// Lent returns the devices that jobs may lease.
func (g Grants) Lent(executors map[string]sdk.Capabilities) []sdk.Device {
	all := Devices(executors)
	discrete := slices.ContainsFunc(all, func(d sdk.Device) bool { return d.Memory > integratedMemory })
	return slices.DeleteFunc(all, func(d sdk.Device) bool {
		if g.GPUs == nil {
			return discrete && d.Memory <= integratedMemory
		}
		return !slices.Contains(g.GPUs, d.ID) && !slices.Contains(g.GPUs, "all")
	})
}
