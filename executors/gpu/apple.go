package gpu

import (
	"runtime"
	"strconv"
	"strings"

	"github.com/hypha-host/hypha/sdk"
)

func findApple() ([]card, error) {
	if runtime.GOOS != "darwin" {
		return nil, nil
	}
	out, err := ask("/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string", "hw.memsize")
	return parseApple(string(out)), err
}

// parseApple finds the one GPU of Apple's own chips. Metal lets it use about
// two thirds of the machine's memory.
func parseApple(out string) []card {
	chip, size, _ := strings.Cut(strings.TrimSpace(out), "\n")
	memory, err := strconv.ParseInt(size, 10, 64)
	if err != nil || !strings.HasPrefix(chip, "Apple ") {
		return nil
	}
	return []card{{Device: sdk.Device{ID: "mps", Vendor: apple, Name: chip, Memory: memory / 3 * 2}}}
}
