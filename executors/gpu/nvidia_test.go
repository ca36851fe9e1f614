package gpu

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheModuleThatATaskCannotLoadIsLoadedForIt(t *testing.T) {
	dev, bin := t.TempDir(), t.TempDir()
	t.Setenv("PATH", bin)
	require.NoError(t, loadUVM(dev), "WSL has no such devices")
	require.NoError(t, os.WriteFile(dev+"/nvidiactl", nil, 0o600))
	require.ErrorContains(t, loadUVM(dev), "nvidia-modprobe -u -c 0")
	require.NoError(t, os.WriteFile(bin+"/nvidia-modprobe", []byte("#!/bin/sh\n[ \"$*\" = '-u -c 0' ] && : >'"+dev+"/nvidia-uvm'\n"), 0o700))
	require.NoError(t, loadUVM(dev))
	require.FileExists(t, dev+"/nvidia-uvm")
}
