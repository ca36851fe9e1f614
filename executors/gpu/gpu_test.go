package gpu_test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/executors/gpu"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/sdktest"
)

// standIn makes a tool that prints output the only program on the PATH.
func standIn(t *testing.T, tool, output string, status int) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, tool), fmt.Appendf(nil, "#!/bin/sh\necho '%s'\nexit %d\n", output, status), 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir)
}

func wantDevices(t *testing.T, e sdk.Executor, want ...sdk.Device) {
	t.Helper()
	if got, err := e.Capabilities(); err != nil || !got.Commands || !slices.Equal(got.Devices, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestNVIDIADevicesAreFoundAndALostOneIsWithdrawn(t *testing.T) {
	e := gpu.Plugin().New().(sdk.Executor)
	first := sdk.Device{ID: "GPU-aa", Vendor: "nvidia", Name: "Big, Fast", Memory: 80 << 30}
	standIn(t, "nvidia-smi", "GPU-aa, Big, Fast, 81920\nGPU-bb, Unified, [N/A]", 0)
	wantDevices(t, e, first, sdk.Device{ID: "GPU-bb", Vendor: "nvidia", Name: "Unified"})
	sdktest.Run(t, gpu.Plugin())

	standIn(t, "nvidia-smi", "Unable to determine the device handle for GPU1: Unknown Error\nGPU-aa, Big, Fast, 81920\nGPU-bb, Unified, [GPU is lost]", 15)
	wantDevices(t, e, first)
	standIn(t, "nvidia-smi", "No devices were found", 6)
	wantDevices(t, e)
	standIn(t, "unrelated", "", 0)
	wantDevices(t, e)
}

func TestAMDDevicesGoByUniqueIDOrElseByIndex(t *testing.T) {
	standIn(t, "rocm-smi", `WARNING: something
{"card10": {"Unique ID": "N/A", "VRAM Total Memory (B)": "2048", "Card series": "Old"},
 "card2": {"Unique ID": "0xbeef", "VRAM Total Memory (B)": "4096", "VRAM Total Used Memory (B)": "1", "Card Series": "New"},
 "card3": {"Unique ID": "0x1"}, "system": {"Driver version": "6"}}`, 0)
	wantDevices(t, gpu.Plugin().New().(sdk.Executor),
		sdk.Device{ID: "GPU-000000000000beef", Vendor: "amd", Name: "New", Memory: 4096}, sdk.Device{ID: "10", Vendor: "amd", Name: "Old", Memory: 2048})
}

func TestTaskSeesItsLeasesDevicesWhateverTheJobSets(t *testing.T) {
	const settings = `{"command": ["sh", "-c", "echo ${CUDA_VISIBLE_DEVICES-unset}/${ROCR_VISIBLE_DEVICES-unset}"], "env": {"CUDA_VISIBLE_DEVICES": "0,1,2"}}`
	for want, devices := range map[string][]sdk.Device{
		"/\n":              nil,
		"GPU-aa,GPU-bb/\n": {{ID: "GPU-aa", Vendor: "nvidia"}, {ID: "GPU-bb", Vendor: "nvidia"}},
		"0/3\n":            {{ID: "3", Vendor: "amd"}},
	} {
		var out strings.Builder
		task := sdk.Task{WorkDir: t.TempDir(), Devices: devices, Settings: []byte(settings)}
		if err := gpu.Plugin().New().(sdk.Executor).Run(sdk.WithOutput(t.Context(), &out, io.Discard), task); err != nil || out.String() != want {
			t.Errorf("got %q, %v; want %q", &out, err, want)
		}
	}
}
