from openai import OpenAI

client = OpenAI(base_url="http://127.0.0.1:8080/v1", api_key="unused")
question = {"role": "user", "content": "What does one ticket cost?"}
for chunk in client.chat.completions.create(model="tuned", messages=[question], temperature=0, stream=True):
    print(chunk.choices[0].delta.content or "", end="", flush=True)
print()
