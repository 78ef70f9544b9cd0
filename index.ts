export { InputError, RunError } from "./common/errors.js";
export type { Progress } from "./common/progress.js";
export type { Report } from "./eval/report/report.js";
export { type Estimate, estimatePipeline } from "./pipelines/estimate.js";
export { type EvalOptions, evaluatePipeline } from "./pipelines/evaluate.js";
export { inspectModel, type ModelSummary } from "./pipelines/inspect.js";
export type { RunOptions } from "./pipelines/job.js";
export { type ApplyOptions, applyPlan } from "./pipelines/plan/apply.js";
export type { RunResult } from "./pipelines/results.js";
export { runPipeline } from "./pipelines/run.js";

export { type UploadOptions, uploadModel } from "./pipelines/upload/upload.js";
