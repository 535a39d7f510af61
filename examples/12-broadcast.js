// One agent hands a question to many with `broadcast`. One failure does not hide the other answers.
import { Agent, action, broadcast, connect } from "lyceum";

class Station extends Agent {
  constructor(degrees = null) {
    super();
    this.degrees = degrees;
  }

  temperature = action(() => {
    if (this.degrees === null) throw new Error("the sensor is iced over");
    return this.degrees;
  });
}

class Forecaster extends Agent {
  survey = action(async () => {
    const stations = await this.manager.discover({ type: Station });
    const results = await broadcast(stations, (station) => station.temperature(), { concurrency: 2 });
    return results.map(({ id, value, reason }) => `${id}: ${reason?.message ?? value}`);
  });
}

const manager = await connect({ embedded: true });
await manager.launch(Station, { id: "coast", args: [14] });
await manager.launch(Station, { id: "summit" });
await manager.launch(Station, { id: "valley", args: [9] });
const forecaster = await manager.launch(Forecaster);
console.log(await forecaster.survey());
await manager.close();

// Output:
// [ 'coast: 14', 'summit: the sensor is iced over', 'valley: 9' ]
