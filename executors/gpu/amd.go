package gpu

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hypha-host/hypha/sdk"
)

// findAMD prefers rocm-smi, which newer ROCm replaces with amd-smi.
func findAMD() ([]card, error) {
	tool, args, parse := "rocm-smi", []string{"--showuniqueid", "--showproductname", "--showmeminfo", "vram", "--json"}, parseROCm
	if findTool(tool) == "" {
		tool, args, parse = "amd-smi", []string{"static", "--asic", "--vram", "--json"}, parseAMDSMI
	}
	out, err := ask(tool, args...)
	cards := nameAMD(parse(out))
	// The tools read /sys, so they list cards that this user cannot open.
	if len(cards) > 0 && errors.Is(unix.Access("/dev/kfd", unix.R_OK|unix.W_OK), fs.ErrPermission) {
		return nil, errors.New("this user may not open /dev/kfd, so AMD's cards are not offered; add it to the groups render and video")
	}
	cards, hidden := givenAMD(cards)
	return cards, cmp.Or(err, hidden)
}

// givenAMD applies both of ROCm's layers: HIP numbers anew what ROCr leaves it.
// CUDA's variable counts only alone, since Slurm sets it to the same list as ROCr's.
func givenAMD(cards []card) ([]card, error) {
	if _, set := os.LookupEnv("ROCR_VISIBLE_DEVICES"); !set {
		return given(cards, "HIP_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES")
	}
	cards, hidden := given(cards, "ROCR_VISIBLE_DEVICES")
	for i := range cards {
		cards[i].number = i
	}
	cards, err := given(cards, "HIP_VISIBLE_DEVICES")
	return cards, cmp.Or(hidden, err)
}

// nameAMD turns the serial numbers that the parsers leave as ids into ROCm's
// ids. A card with none of its own goes by its number.
func nameAMD(cards []card) []card {
	shared := map[string]int{}
	for _, c := range cards {
		shared[c.ID]++
	}
	for i, c := range cards {
		cards[i].ID, cards[i].Vendor = strconv.Itoa(c.number), amd
		if n, err := strconv.ParseUint(c.ID, 0, 64); err == nil && n != 0 && shared[c.ID] == 1 {
			cards[i].ID = fmt.Sprintf("GPU-%016x", n)
		}
	}
	slices.SortFunc(cards, func(a, b card) int { return a.number - b.number })
	return slices.DeleteFunc(cards, func(c card) bool { return c.Memory == 0 }) // it does not answer
}

// decode passes over the warnings that both tools print first. A field of
// another type, as "N/A" is, stays empty.
func decode(out []byte, into any) {
	for rest := out; len(rest) > 0; _, rest, _ = bytes.Cut(rest, []byte("\n")) {
		var value json.RawMessage
		if (rest[0] == '{' || rest[0] == '[') && json.NewDecoder(bytes.NewReader(rest)).Decode(&value) == nil {
			_ = json.Unmarshal(value, into)
			return
		}
	}
}

// parseROCm reads an object with a member "cardN" for each device.
func parseROCm(out []byte) (cards []card) {
	var members map[string]struct {
		Serial string `json:"Unique ID"`
		Name   string `json:"Card Series"` // versions differ in its case
		Bytes  string `json:"VRAM Total Memory (B)"`
	}
	decode(out, &members)
	for name, m := range members {
		if number, err := strconv.Atoi(strings.TrimPrefix(name, "card")); err == nil {
			memory, _ := strconv.ParseUint(m.Bytes, 10, 63)
			cards = append(cards, card{Device: sdk.Device{ID: m.Serial, Name: m.Name, Memory: int64(memory)}, number: number})
		}
	}
	return cards
}

// parseAMDSMI reads a list of devices, which newer versions put under "gpu_data".
func parseAMDSMI(out []byte) (cards []card) {
	var all struct {
		List []struct {
			GPU  int
			ASIC struct {
				Name   string `json:"market_name"`
				Serial string `json:"asic_serial"`
			}
			VRAM struct{ Size struct{ Value uint32 } } // in MiB, which it calls MB
		} `json:"gpu_data"`
	}
	if decode(out, &all); all.List == nil {
		decode(out, &all.List)
	}
	for _, g := range all.List {
		cards = append(cards, card{Device: sdk.Device{ID: g.ASIC.Serial, Name: g.ASIC.Name, Memory: int64(g.VRAM.Size.Value) << 20}, number: g.GPU})
	}
	return cards
}
