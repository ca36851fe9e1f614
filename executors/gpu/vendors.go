package gpu

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

const (
	nvidia = "nvidia"
	amd    = "amd"

	// toolTimeout lets both tools hang within the manifest's limit on a call.
	toolTimeout = 6 * time.Second
)

type vendor struct {
	tool  string
	args  []string
	parse func([]byte) []sdk.Device
}

var vendors = []vendor{
	{"nvidia-smi", []string{"--query-gpu=uuid,name,memory.total", "--format=csv,noheader,nounits"}, parseNVIDIA},
	{"rocm-smi", []string{"--showuniqueid", "--showproductname", "--showmeminfo", "vram", "--json"}, parseROCm},
}

// devices may return some beside an error: a tool fails when one of several
// cards is lost, and still lists the rest.
func (v vendor) devices() ([]sdk.Device, error) {
	ctx, cancel := context.WithTimeout(context.Background(), toolTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, v.tool, v.args...)
	cmd.WaitDelay = time.Second
	out, err := cmd.Output()
	if errors.Is(err, exec.ErrNotFound) {
		return nil, nil
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%w: %.300s", err, bytes.TrimSpace(slices.Concat(exit.Stderr, out)))
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", v.tool, err)
	}
	return v.parse(out), err
}

// parseNVIDIA reads lines of "uuid, name, MiB" and passes over messages. A
// device that shares the machine's memory reports "[N/A]", which counts as 0.
func parseNVIDIA(out []byte) (devices []sdk.Device) {
	for line := range strings.Lines(string(out)) {
		id, rest, _ := strings.Cut(strings.TrimSpace(line), ",")
		last := strings.LastIndexByte(rest, ',')
		if !strings.HasPrefix(id, "GPU-") || last < 0 || strings.Contains(rest, "GPU is lost") || strings.Contains(rest, "requires reset") {
			continue
		}
		mib, _ := strconv.ParseUint(strings.TrimSpace(rest[last+1:]), 10, 32)
		devices = append(devices, sdk.Device{ID: id, Vendor: nvidia, Name: strings.TrimSpace(rest[:last]), Memory: int64(mib) << 20})
	}
	return devices
}

// parseROCm reads an object with a member "cardN" for each device. Versions
// differ in the case of its keys, and some print warnings first. A card with no
// unique id of its own goes by its index.
func parseROCm(out []byte) (devices []sdk.Device) {
	var members map[string]map[string]any
	if start := bytes.IndexByte(out, '{'); start < 0 || json.NewDecoder(bytes.NewReader(out[start:])).Decode(&members) != nil {
		return nil
	}
	var indexes []int
	shared := map[string]int{}
	for name, card := range members {
		if i, err := strconv.Atoi(strings.TrimPrefix(name, "card")); err == nil {
			indexes = append(indexes, i)
			shared[field(card, "Unique ID")]++
		}
	}
	slices.Sort(indexes)
	for _, i := range indexes {
		card := members["card"+strconv.Itoa(i)]
		memory, err := strconv.ParseUint(field(card, "VRAM Total Memory (B)"), 10, 63)
		if err != nil {
			continue // it does not answer
		}
		id, unique := strconv.Itoa(i), field(card, "Unique ID")
		if n, err := strconv.ParseUint(unique, 0, 64); err == nil && n != 0 && shared[unique] == 1 {
			id = fmt.Sprintf("GPU-%016x", n)
		}
		devices = append(devices, sdk.Device{ID: id, Vendor: amd, Name: field(card, "Card Series"), Memory: int64(memory)})
	}
	return devices
}

func field(card map[string]any, name string) string {
	for key, value := range card {
		if text, ok := value.(string); ok && strings.EqualFold(key, name) {
			return text
		}
	}
	return ""
}
