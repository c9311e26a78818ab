<?xml version="1.0" encoding="UTF-8"?>
<opsa-mef>
  <define-fault-tree name="plant">
    <define-gate name="no-cooling">
      <or>
        <and><gate name="train-A"/><gate name="train-B"/></and>
        <atleast min="2">
          <basic-event name="sensor-1"/><basic-event name="sensor-2"/><basic-event name="sensor-3"/>
        </atleast>
      </or>
    </define-gate>
    <define-gate name="train-A">
      <or><basic-event name="pump-A"/><gate name="no-power"/></or>
    </define-gate>
    <define-gate name="train-B">
      <label>The standby train, whose valve must open.</label>
      <or><basic-event name="pump-B"/><basic-event name="valve"/><gate name="no-power"/></or>
    </define-gate>
    <define-gate name="no-power">
      <and><basic-event name="grid"/><basic-event name="diesel"/></and>
    </define-gate>
    <define-CCF-group name="pumps" model="beta-factor">
      <members><basic-event name="pump-A"/><basic-event name="pump-B"/></members>
      <distribution>
        <Weibull><float value="4e5"/><float value="1.8"/><float value="0"/><system-mission-time/></Weibull>
      </distribution>
      <factor level="2"><float value="0.002"/></factor>
    </define-CCF-group>
  </define-fault-tree>
  <model-data>
    <define-parameter name="sensor-life">
      <exponential><float value="8e-8"/><system-mission-time/></exponential>
    </define-parameter>
    <define-basic-event name="sensor-1"><parameter name="sensor-life"/></define-basic-event>
    <define-basic-event name="sensor-2"><parameter name="sensor-life"/></define-basic-event>
    <define-basic-event name="sensor-3"><parameter name="sensor-life"/></define-basic-event>
    <define-basic-event name="grid">
      <exponential><float value="1e-7"/><system-mission-time/></exponential>
    </define-basic-event>
    <!-- These two fail on demand. -->
    <define-basic-event name="diesel"><float value="0.005"/></define-basic-event>
    <define-basic-event name="valve"><float value="0.003"/></define-basic-event>
  </model-data>
</opsa-mef>
