/** Ends a run with the reason for each skip, and then one line of totals. */
export default class CountReporter {
  onTestRunEnd(modules, unhandledErrors) {
    const counts = { passed: 0, failed: unhandledErrors.length, skipped: 0, pending: 0 };
    for (const module of modules) {
      for (const suite of [module, ...module.children.allSuites()]) counts.failed += suite.errors().length;
      for (const test of module.children.allTests()) {
        const { state, note } = test.result();
        counts[state]++;
        if (note) console.log(`skipped: ${test.fullName}: ${note}`);
      }
    }
    if (counts.skipped > 0) console.log(`${counts.skipped} skipped`);
    // The coverage summary is still to come.
    process.once('exit', () => console.log(`${counts.passed} passed, ${counts.failed + counts.pending} failed`));
  }
}
