//go:build full

package e2e

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

const chatModel = "HuggingFaceTB/SmolLM2-135M-Instruct"

// useCachedModels has Python take the models that `.ci/python setup` has downloaded.
func useCachedModels(b *testing.B) {
	b.Setenv("HF_HUB_CACHE", filepath.Join(cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join(os.Getenv("HOME"), ".cache")), "hypha/huggingface/hub"))
	b.Setenv("HF_HUB_OFFLINE", "1")
}

// BenchmarkLoRA trains an adapter of rank 16 with the stock executor, 10 steps
// a round. The script takes each step with a plain peft loop too.
func BenchmarkLoRA(b *testing.B) {
	useCachedModels(b)
	page, err := os.ReadFile("../docs/jobs.md")
	require.NoError(b, err)
	text, data := filepath.Join(b.TempDir(), "text"), filepath.Join(b.TempDir(), "data")
	require.NoError(b, os.WriteFile(text, page[:8000], 0o600))
	outputOf(b, withPyTorch(b, "python3", "-m", "hypha_bridge.tokenize", text, "--model", chatModel, "--out", data, "--context", "64", "--holdout", "0"))
	for b.Loop() {
		dir := b.TempDir()
		times := filepath.Join(dir, "times.json")
		trainInPython(b, dir, "lora_pace.py", fmt.Sprintf(`executor.model = %q
executor.lora.rank = 16
executor.env.TIMES = %q
data = {dataset = %q, batch_size = 4, epochs = 4}
train.samples_per_round = 40
`, chatModel, times, data))
		var steps []struct{ Tokens, Plain, Trainer float64 }
		written, err := os.ReadFile(times)
		require.NoError(b, cmp.Or(err, json.Unmarshal(written, &steps)))
		var tokens, plain, trainer float64
		for _, step := range steps {
			tokens, plain, trainer = tokens+step.Tokens, plain+step.Plain, trainer+step.Trainer
		}
		b.ReportMetric(plain/trainer, "of-plain-loop")
		b.ReportMetric(tokens/trainer, "tokens/s")
	}
}

// BenchmarkGenerate asks one replica for chat replies of 64 tokens, through
// its job's URL. One client and eight take turns.
func BenchmarkGenerate(b *testing.B) {
	useCachedModels(b)
	url := serveChatModel(b)
	generate(b, url, 1) // it waits for the replica, and warms it up
	for b.Loop() {
		const turns = 3
		var one, eight float64
		for range turns {
			one, eight = one+generate(b, url, 1), eight+generate(b, url, 8)
		}
		b.ReportMetric(eight/one, "x-one-client")
		b.ReportMetric(eight/turns, "tokens/s")
	}
}

func serveChatModel(b *testing.B) (url string) {
	dir := b.TempDir()
	file := filepath.Join(dir, "serve.toml")
	require.NoError(b, os.WriteFile(file, fmt.Appendf(nil, "kind = 'serve'\nworkers.executor = 'causal-lm'\nexecutor.model = %q\n", chatModel), 0o600))
	reader, writer, err := os.Pipe()
	require.NoError(b, err)
	job := withPyTorch(b, binary(b), "job", "run", file, "--local", "1", "--out", filepath.Join(dir, "out"))
	job.Stdout, job.Stderr, job.Cancel = writer, writer, func() error { return job.Process.Signal(os.Interrupt) }
	require.NoError(b, cmp.Or(job.Start(), writer.Close()))
	b.Cleanup(func() {
		_, _ = io.Copy(io.Discard, reader)
		_, _ = job.Wait(), reader.Close() // an interrupted job fails
	})
	announcement := regexp.MustCompile(`serving at (\S+)`)
	for lines := bufio.NewScanner(reader); lines.Scan(); {
		if match := announcement.FindStringSubmatch(lines.Text()); match != nil {
			return match[1]
		}
	}
	b.Fatal("the job ended without a URL")
	return ""
}

// generate has each client ask once, and returns the tokens a second that they get together.
func generate(b *testing.B, url string, clients int) float64 {
	const request = `{"messages": [{"role": "user", "content": "Tell me story number %d."}], "max_tokens": 64, "temperature": 0, "logit_bias": {"2": -100}}` // 2 ends a reply
	var tokens atomic.Int64
	var asking errgroup.Group
	began := time.Now()
	for client := range clients {
		asking.Go(func() error {
			resp, err := http.Post(url+"/v1/chat/completions", "application/json", strings.NewReader(fmt.Sprintf(request, client)))
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			var reply struct {
				Usage struct {
					Tokens int64 `json:"completion_tokens"`
				}
			}
			err = json.NewDecoder(resp.Body).Decode(&reply)
			tokens.Add(reply.Usage.Tokens)
			return err
		})
	}
	require.NoError(b, asking.Wait())
	require.EqualValues(b, 64*clients, tokens.Load())
	return float64(tokens.Load()) / time.Since(began).Seconds()
}
