package gpu

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

const (
	nvidia = "nvidia"
	amd    = "amd"
	apple  = "apple"

	// Without persistence mode nvidia-smi starts each card, which has been seen
	// to take 25 s. The tools run at once, within the manifest's limit on a call.
	toolTimeout = 50 * time.Second
)

// A card is a device with the other names by which a variable may choose it.
type card struct {
	sdk.Device
	number int    // in its vendor's tool
	alias  string // the id of the GPU that it is, or is a part of
}

// Each finder may return cards beside an error: a tool fails when one of
// several is lost, and still lists the rest.
var finders = []func() ([]card, error){findNVIDIA, findAMD, findApple}

// toolFolders are where WSL and ROCm put tools that a service's PATH lacks.
var toolFolders = []string{"/usr/lib/wsl/lib", "/opt/rocm/bin"}

func findTool(name string) (path string) {
	path, _ = exec.LookPath(name)
	for _, dir := range toolFolders {
		if path == "" {
			path, _ = exec.LookPath(filepath.Join(dir, name))
		}
	}
	return path
}

// ask returns what a tool prints, which is nothing if it is not installed.
func ask(tool string, args ...string) ([]byte, error) {
	path := findTool(tool)
	if path == "" {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), toolTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.WaitDelay = time.Second
	out, err := cmd.Output()
	if err == nil {
		return out, nil
	} else if ctx.Err() != nil {
		return out, fmt.Errorf("%s gave no answer in %v; see that the driver works", tool, toolTimeout)
	} else if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%w: %.300s", err, bytes.Join(bytes.Fields(slices.Concat(exit.Stderr, out)), []byte(" ")))
	}
	return out, fmt.Errorf("%s: %w", tool, err)
}

// given keeps the cards that the first of the variables to be set names, as a
// runtime reads it: by number or by the start of an id, up to the first entry
// that names none.
func given(cards []card, variables ...string) (kept []card, err error) {
	for _, variable := range variables {
		list, set := os.LookupEnv(variable)
		if !set {
			continue
		}
		for entry := range strings.SplitSeq(list, ",") {
			entry = strings.TrimSpace(entry)
			named := slices.DeleteFunc(slices.Clone(cards), func(c card) bool { return !c.goesBy(entry) || slices.Contains(kept, c) })
			if len(named) == 0 {
				break
			}
			kept = append(kept, named...)
		}
		if len(kept) == 0 && len(cards) > 0 {
			err = fmt.Errorf("%s is %q, which leaves this host none of its %d %s devices", variable, list, len(cards), cards[0].Vendor)
		}
		return kept, err
	}
	return cards, nil
}

func (c card) goesBy(entry string) bool {
	if n, err := strconv.Atoi(entry); err == nil {
		return n == c.number
	}
	return len(entry) > len("GPU-") && (strings.HasPrefix(c.ID, entry) || strings.HasPrefix(c.alias, entry))
}
