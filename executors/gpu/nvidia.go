package gpu

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/shirou/gopsutil/v4/mem"

	"github.com/hypha-host/hypha/sdk"
)

// findNVIDIA asks twice, since only the query has memory, and only the list has
// MIG instances.
func findNVIDIA() ([]card, error) {
	var list []byte
	var listing sync.WaitGroup
	listing.Go(func() { list, _ = ask("nvidia-smi", "-L") }) // the query fails for the same reasons
	query, err := ask("nvidia-smi", "--query-gpu=uuid,name,memory.total", "--format=csv,noheader,nounits")
	listing.Wait()
	cards, hidden := given(parseNVIDIA(string(query), string(list)), "CUDA_VISIBLE_DEVICES")
	if len(cards) > 0 && strings.Contains(string(query), "GPU-") { // a Jetson has no such module
		err = errors.Join(err, loadUVM("/dev"))
	}
	return cards, cmp.Or(err, hidden)
}

// loadUVM loads the half of the driver that CUDA needs and nvidia-smi does not.
// CUDA would do so at its first use after a boot, with a setuid program, which
// a confined task cannot run.
func loadUVM(dev string) error {
	exists := func(name string) bool {
		_, err := os.Stat(filepath.Join(dev, name))
		return err == nil
	}
	if !exists("nvidiactl") || exists("nvidia-uvm") { // WSL has neither
		return nil
	}
	if _, err := ask("nvidia-modprobe", "-u", "-c", "0"); !exists("nvidia-uvm") {
		return errors.Join(err, errors.New("/dev/nvidia-uvm is missing, so CUDA will not start in a task; run `nvidia-modprobe -u -c 0` as root after each boot"))
	}
	return nil
}

var (
	queried   = regexp.MustCompile(`(?m)^(GPU-[\w-]+|[0-9a-f]{8}-[0-9a-f-]+), *(.*), *(.*?)\r?$`)
	listedGPU = regexp.MustCompile(`^GPU (\d+): .*\(UUID: ([\w-]+)\)`)
	listedMIG = regexp.MustCompile(`^\s+MIG (\S*?(\d+)gb\S*)\s+Device +\d+: \(UUID: (MIG-[\w/-]+)\)`)
)

func parseNVIDIA(query, list string) (cards []card) {
	numbers, instances := map[string]int{}, map[string][]sdk.Device{}
	var parent string
	for line := range strings.Lines(list) {
		if m := listedGPU.FindStringSubmatch(line); m != nil {
			parent = m[2]
			numbers[parent], _ = strconv.Atoi(m[1])
		} else if m := listedMIG.FindStringSubmatch(line); m != nil {
			// A profile's name rounds its memory up: 1g.10gb has 9.75 GiB.
			gb, _ := strconv.ParseUint(m[2], 10, 16)
			instances[parent] = append(instances[parent], sdk.Device{ID: m[3], Name: "MIG " + m[1], Memory: int64(gb) * 1e9})
		}
	}
	for i, m := range queried.FindAllStringSubmatch(query, -1) {
		uuid, name, memory := m[1], m[2], m[3]
		if strings.Contains(m[0], "GPU is lost") || strings.Contains(m[0], "requires reset") {
			continue
		}
		whole := card{sdk.Device{ID: uuid, Vendor: nvidia, Name: name, Memory: nvidiaMemory(memory)}, i, uuid}
		if number, ok := numbers[uuid]; ok {
			whole.number = number
		}
		if !strings.HasPrefix(uuid, "GPU-") { // as on a Jetson; CUDA takes no such id
			whole.ID, whole.alias = strconv.Itoa(whole.number), "GPU-"+uuid
		}
		if len(instances[uuid]) == 0 {
			cards = append(cards, whole)
		}
		for _, part := range instances[uuid] {
			part.Vendor, part.Name = nvidia, name+" "+part.Name
			cards = append(cards, card{part, whole.number, uuid})
		}
	}
	return cards
}

// nvidiaMemory reads MiB. A device that shares the machine's memory gives none.
func nvidiaMemory(text string) int64 {
	if slices.Contains([]string{"[N/A]", "N/A", "[Not Supported]"}, text) {
		if machine, err := mem.VirtualMemory(); err == nil {
			return int64(machine.Total)
		}
	}
	mib, _ := strconv.ParseUint(text, 10, 32)
	return int64(mib) << 20
}
