package launcher

import (
	"os"
	"slices"
	"strconv"
	"strings"
)

// The kernel's files vanish with their process or group, so these readers take
// a missing file for an empty one.

func readWords(path string) []string {
	data, _ := os.ReadFile(path)
	return strings.Fields(string(data))
}

func readNumbers(path string) []int { return numbers(readWords(path)) }

func numbers(words []string) (all []int) {
	for _, word := range words {
		if n, err := strconv.Atoi(word); err == nil {
			all = append(all, n)
		}
	}
	return all
}

// sumFields adds up the numbers that follow the given names.
func sumFields(path string, names ...string) (sum int64) {
	words := readWords(path)
	for i := 1; i < len(words); i++ {
		if slices.Contains(names, words[i-1]) {
			n, _ := strconv.ParseInt(words[i], 10, 64)
			sum += n
		}
	}
	return sum
}
