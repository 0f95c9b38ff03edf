//! The fields in which the providers report usage, and how they add up.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tokens {
    pub input: u64,
    pub output: u64,
}

/// The last value of each field.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Reported {
    /// With cached tokens in it.
    prompt: Option<u64>,
    /// With cached tokens in it for OpenAI's Responses, and without for Anthropic, which names them apart.
    input: Option<u64>,
    cache_written: Option<u64>,
    cache_read: Option<u64>,
    /// Gemini leaves the results of tools out of its prompt, and thoughts out of its output.
    tool_results: Option<u64>,
    thoughts: Option<u64>,
    output: Option<u64>,
    total: Option<u64>,
}

impl Reported {
    /// Whole paths only, since a caller can have a field of any name echoed further down.
    pub fn field(&mut self, path: &str) -> Option<&mut Option<u64>> {
        let path = ["response.", "message."].iter().find_map(|wrapper| path.strip_prefix(wrapper)).unwrap_or(path);
        Some(match path {
            "usage.prompt_tokens" | "usageMetadata.promptTokenCount" | "prompt_eval_count" => &mut self.prompt,
            "usage.input_tokens" => &mut self.input,
            "usage.cache_creation_input_tokens" => &mut self.cache_written,
            "usage.cache_read_input_tokens" => &mut self.cache_read,
            "usageMetadata.toolUsePromptTokenCount" => &mut self.tool_results,
            "usageMetadata.thoughtsTokenCount" => &mut self.thoughts,
            "usage.completion_tokens" | "usage.output_tokens" | "usageMetadata.candidatesTokenCount" | "eval_count" => {
                &mut self.output
            }
            "usage.total_tokens" | "usageMetadata.totalTokenCount" => &mut self.total,
            _ => return None,
        })
    }

    /// Takes from `estimate` only a side of which the reply says nothing.
    pub fn or(&self, estimate: Tokens) -> Tokens {
        let sum = |fields: &[Option<u64>]| fields.iter().flatten().copied().reduce(u64::saturating_add);
        let prompt = self.prompt.or(sum(&[self.input, self.cache_written, self.cache_read]));
        let (input, output) = (sum(&[prompt, self.tool_results]), sum(&[self.output, self.thoughts]));
        let Some(total) = self.total else {
            return Tokens { input: input.unwrap_or(estimate.input), output: output.unwrap_or(estimate.output) };
        };
        // Some servers have reasoning in the total alone.
        let input = input.unwrap_or(total.saturating_sub(output.unwrap_or(0)));
        Tokens { input, output: output.unwrap_or(0).max(total.saturating_sub(input)) }
    }
}
