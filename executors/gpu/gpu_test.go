package gpu_test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/shirou/gopsutil/v4/mem"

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
	wantDevices(t, e, first, sdk.Device{ID: "GPU-bb", Vendor: "nvidia", Name: "Unified", Memory: machineMemory(t)})
	sdktest.Run(t, gpu.Plugin())

	standIn(t, "nvidia-smi", "Unable to determine the device handle for GPU1: Unknown Error\nGPU-aa, Big, Fast, 81920\nGPU-bb, Unified, [GPU is lost]", 15)
	wantDevices(t, e, first)
	standIn(t, "nvidia-smi", "No devices were found", 6)
	wantDevices(t, e)
	standIn(t, "unrelated", "", 0)
	wantDevices(t, e)
}

func machineMemory(t *testing.T) int64 {
	machine, err := mem.VirtualMemory()
	if err != nil {
		t.Fatal(err)
	}
	return int64(machine.Total)
}

// nvidiaSMI answers -L and a query in their own forms.
func nvidiaSMI(t *testing.T, list, query string) {
	dir := t.TempDir()
	script := fmt.Appendf(nil, "#!/bin/sh\nif [ \"$1\" = -L ]; then echo '%s'; else echo '%s'; fi\n", list, query)
	if err := os.WriteFile(filepath.Join(dir, "nvidia-smi"), script, 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir)
}

func TestMIGInstancesReplaceTheirGPUAndOnlyGivenDevicesAreFound(t *testing.T) {
	nvidiaSMI(t, `GPU 0: NVIDIA A100-SXM4-40GB (UUID: GPU-aa11)
  MIG 3g.20gb     Device  0: (UUID: MIG-cc33)
  MIG 1g.5gb+me   Device  1: (UUID: MIG-GPU-aa11/7/0)
GPU 1: NVIDIA L4 (UUID: GPU-bb22)`, "GPU-aa11, NVIDIA A100-SXM4-40GB, [Insufficient Permissions]\nGPU-bb22, NVIDIA L4, 23034")
	large := sdk.Device{ID: "MIG-cc33", Vendor: "nvidia", Name: "NVIDIA A100-SXM4-40GB MIG 3g.20gb", Memory: 20e9}
	small := sdk.Device{ID: "MIG-GPU-aa11/7/0", Vendor: "nvidia", Name: "NVIDIA A100-SXM4-40GB MIG 1g.5gb+me", Memory: 5e9}
	whole := sdk.Device{ID: "GPU-bb22", Vendor: "nvidia", Name: "NVIDIA L4", Memory: 23034 << 20}
	e := gpu.Plugin().New().(sdk.Executor)
	wantDevices(t, e, large, small, whole)
	for visible, want := range map[string][]sdk.Device{
		"1": {whole}, "0": {large, small}, "GPU-bb,MIG-cc33": {whole, large}, "1,-1,0": {whole}, "": nil, "NoDevFiles": nil,
	} {
		t.Setenv("CUDA_VISIBLE_DEVICES", visible)
		wantDevices(t, e, want...)
	}
}

func TestJetsonGoesByItsNumber(t *testing.T) {
	const uuid = "54d0709b-558d-5a59-9c65-0c5fc14a21a4"
	nvidiaSMI(t, "GPU 0: Orin (nvgpu) (UUID: "+uuid+")", uuid+", Orin (nvgpu), [N/A]")
	wantDevices(t, gpu.Plugin().New().(sdk.Executor), sdk.Device{ID: "0", Vendor: "nvidia", Name: "Orin (nvgpu)", Memory: machineMemory(t)})
}

func TestAMDDevicesAreFoundByAMDSMIAlone(t *testing.T) {
	const list = `[{"gpu": 0, "asic": {"market_name": "AMD Instinct MI300X", "asic_serial": "0x6F1F0A2B3C4D5E6F"}, "vram": {"type": "HBM3", "size": {"value": 196592, "unit": "MB"}}},
 {"gpu": 1, "asic": {"market_name": "AMD Radeon Graphics", "asic_serial": "N/A"}, "vram": {"size": {"value": 512, "unit": "MB"}}},
 {"gpu": 2, "asic": {"market_name": "Lost"}, "vram": {"size": "N/A"}}]`
	e, integrated := gpu.Plugin().New().(sdk.Executor), sdk.Device{ID: "1", Vendor: "amd", Name: "AMD Radeon Graphics", Memory: 512 << 20}
	for _, output := range []string{list, "[WARNING] User is missing groups\n{\"gpu_data\": " + list + "}"} {
		standIn(t, "amd-smi", output, 0)
		wantDevices(t, e, sdk.Device{ID: "GPU-6f1f0a2b3c4d5e6f", Vendor: "amd", Name: "AMD Instinct MI300X", Memory: 196592 << 20}, integrated)
	}
	t.Setenv("ROCR_VISIBLE_DEVICES", "1")
	t.Setenv("CUDA_VISIBLE_DEVICES", "1") // as Slurm does
	wantDevices(t, e, integrated)
	t.Setenv("ROCR_VISIBLE_DEVICES", "1,0")
	t.Setenv("HIP_VISIBLE_DEVICES", "0")
	wantDevices(t, e, integrated)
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
