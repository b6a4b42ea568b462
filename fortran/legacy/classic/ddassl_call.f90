!> One call of DDASSL, on `ddassl_t`. The stepper is loaded from the caller's arrays and saved to them again.
! allow(assumed-size)
module dynowrap_ddassl_call
   use dynowrap_classic_tolerances, only: classic_attempts, coincide, rounding_share, set_weights
   use dynowrap_ddassl, only: ddassl_t
   use dynowrap_ddassl_setup, only: ddassl_setup_t, at_h, at_hold, at_last_order, at_next_order, at_state, at_tn, &
                                    at_totals, at_tstop, banded, continuing, guessed_slope, has_h0, has_jacobian, &
                                    has_tstop, integer_slots, matrix_start, nonnegative, read_setup, real_slots, &
                                    stepwise, vector_tolerances
   use dynowrap_ddassl_system, only: ddassl_system_t
   use dynowrap_guide_text, only: text
   use dynowrap_kinds, only: wp, all_finite, infinity, is_finite
   use dynowrap_status, only: status_ok, status_not_finite, status_stopped
   use dynowrap_store, only: store_t
   implicit none (type, external)
   private
   public :: call_ddassl

   ! IDID
   integer, parameter :: going_on = 0, one_step = 1, at_stop = 2, at_tout = 3, too_many_steps = -1, too_tight = -2, &
                         zero_weight = -3, error_test_failed = -6, corrector_failed = -7, singular = -8, &
                         both_failed = -9, refused = -10, stopped = -11, no_slope = -12, illegal_input = -33
   integer, parameter :: most_steps = 500       !! In one call.
   integer, parameter :: repeatedly = 3         !! So many failed error tests share the blame with the corrector.
   real(wp), parameter :: least_roundings = 100  !! In a tolerance; with fewer, the residual's noise fails the steps.
   real(wp), parameter :: probed_share = 1e-3_wp  !! Of the way to TOUT: the longest step in the search for y'.

   type, extends(ddassl_t) :: run_t
      type(ddassl_setup_t) :: setup
      real(wp) :: direction = 1
      logical :: needs_slope = .false.
      real(wp) :: tout = 0
      real(wp) :: tstop = 0  !! Infinite if there is none.
      integer :: idid = going_on
      character(len=:), allocatable :: message
   end type run_t
contains
   !> DDASSL's argument list, with RES and JAC inside `system`. `message` is allocated if IDID is negative.
   recursive subroutine call_ddassl(system, neq, t, y, yprime, tout, info, rtol, atol, idid, rwork, lrw, iwork, liw, &
                                    message)
      class(ddassl_system_t), intent(inout) :: system
      integer, intent(in) :: neq, lrw, liw
      real(wp), intent(inout) :: t, rtol(*), atol(*)
      real(wp), target, intent(inout) :: y(*), yprime(*), rwork(*)
      real(wp), value :: tout
      integer, intent(inout) :: info(*)
      integer, intent(out) :: idid
      integer, target, intent(inout) :: iwork(*)
      character(len=:), allocatable, intent(out) :: message
      type(run_t) :: run

      run%tout = tout
      call read_setup(neq, info, rwork, lrw, iwork, liw, run%setup, run%message)
      if (allocated(run%message)) then
         run%idid = illegal_input
      else
         associate (k => merge(neq, 1, run%setup%on(vector_tolerances)))
            call integrate(run, system, t, y(:neq), yprime(:neq), rtol(:k), atol(:k), rwork(:lrw), iwork(:liw))
         end associate
      end if
      idid = run%idid
      info(continuing) = sign(1, idid)
      call move_alloc(run%message, message)
   end subroutine call_ddassl

   recursive subroutine integrate(run, system, t, y, yprime, rtol, atol, rwork, iwork)
      type(run_t), intent(inout) :: run
      class(ddassl_system_t), intent(inout) :: system
      real(wp), intent(inout) :: t, rtol(:), atol(:)
      real(wp), target, contiguous, intent(inout) :: y(:), yprime(:), rwork(:)
      integer, target, contiguous, intent(inout) :: iwork(:)

      call assemble(run, system, rwork, iwork)
      if (run%idid /= going_on) return
      if (run%setup%on(continuing)) then
         call carry_run(run, rwork, saving=.false.)
      else
         call start(run, system, t, y, yprime, rwork)
      end if
      run%tstop = run%direction*infinity
      if (run%setup%on(has_tstop)) run%tstop = rwork(at_tstop)
      if (run%idid == going_on) call check_request(run, t, rtol, atol)
      if (run%idid /= going_on) return
      call advance(run, system, t, rtol, atol)
      t = run%t
      if (run%idid == at_tout) t = run%tout
      if (run%idid == at_stop) t = run%tstop
      call run%interpolate(t, y, yprime)
      if (run%steps_since_start == 0) yprime = run%initial_slope
      if (run%nonnegative) y = max(y, 0.0_wp)
      call carry_run(run, rwork, saving=.true.)
      call report(run, system, rwork, iwork)
   end subroutine integrate

   pure subroutine fail(run, idid, message)
      type(run_t), intent(inout) :: run
      integer, intent(in) :: idid
      character(len=*), intent(in) :: message

      run%idid = idid
      run%message = message
   end subroutine fail

   subroutine assemble(run, system, rwork, iwork)
      type(run_t), intent(inout) :: run
      class(ddassl_system_t), intent(inout) :: system
      real(wp), target, contiguous, intent(inout) :: rwork(:)
      integer, target, contiguous, intent(inout) :: iwork(:)
      integer :: status

      associate (setup => run%setup)
         run%max_order = setup%maxord
         run%max_step = setup%hmax
         run%max_steps = huge(status)
         run%attempts = classic_attempts
         run%nonnegative = setup%on(nonnegative)
         call system%set_shape(setup%neq, status)
         if (status == status_ok) call run%prepare(system, 0.0_wp, [0.0_wp], status)
         if (status /= status_ok) then
            call fail(run, illegal_input, "there is no memory for "//text(setup%neq)//" equations")
            return
         end if
         system%supplied = setup%on(has_jacobian)
         system%keeps_jacobian = .false.
         call system%attach(rwork(matrix_start(setup):), setup%on(banded), setup%ml, setup%mu, &
                            iwork(integer_slots + 1:integer_slots + setup%neq))
      end associate
   end subroutine assemble

   subroutine start(run, system, t, y, yprime, rwork)
      type(run_t), intent(inout) :: run
      class(ddassl_system_t), intent(inout) :: system
      real(wp), intent(in) :: t, y(:), yprime(:)
      real(wp), intent(inout) :: rwork(:)
      integer :: status

      rwork(at_state:real_slots) = 0  ! An earlier problem may not be continued once this start has failed.
      run%direction = sign(1.0_wp, run%tout - t)
      run%needs_slope = run%setup%on(guessed_slope)
      system%slope = yprime
      call run%start(system, t, y, status)
      if (status /= status_ok) then
         call fail(run, illegal_input, "T, Y and YPRIME must be finite")
      else if (abs(run%tout - t) <= run%shortest_step()) then
         call fail(run, illegal_input, "TOUT is too near T = "//text(t)//" for a start")
      else if (run%setup%on(has_h0)) then
         run%first_step = rwork(at_h)*run%direction
         if (.not. run%first_step > 0) call fail(run, illegal_input, "H0, in RWORK(3), must point towards TOUT")
      end if
   end subroutine start

   pure subroutine check_request(run, t, rtol, atol)
      type(run_t), intent(inout) :: run
      real(wp), intent(in) :: t, rtol(:), atol(:)
      logical :: positive

      call set_weights(run, rtol, atol, positive)
      if (.not. (all(rtol >= 0 .and. atol >= 0) .and. any(rtol > 0 .or. atol > 0))) then
         call fail(run, illegal_input, "RTOL and ATOL may be neither negative nor all zero")
      else if (.not. (positive .or. run%setup%on(continuing))) then
         call fail(run, illegal_input, "the tolerance of Y("//text(minloc(run%atol, dim=1))//") is zero at the start")
      else if (.not. (run%tout - t)*run%direction > 0) then
         call fail(run, illegal_input, "TOUT = "//text(run%tout)//" does not lie beyond T = "//text(t))
      else if (.not. run%tstop*run%direction >= run%tout*run%direction) then
         call fail(run, illegal_input, "TSTOP = "//text(run%tstop)//" precedes TOUT = "//text(run%tout))
      else if (run%tstop*run%direction < run%t*run%direction) then
         call fail(run, illegal_input, "TSTOP = "//text(run%tstop)//" precedes the time reached, "//text(run%t))
      end if
   end subroutine check_request

   !> Step until there is something to report beyond the caller's `t`.
   recursive subroutine advance(run, system, t, rtol, atol)
      type(run_t), intent(inout) :: run
      class(ddassl_system_t), intent(inout) :: system
      real(wp), intent(in) :: t
      real(wp), intent(inout) :: rtol(:), atol(:)

      do while (run%idid == going_on)
         if ((run%t - run%tout)*run%direction >= 0) then
            run%idid = at_tout
         else if (run%steps_since_start > 0 .and. coincide(run%tstop, run%t, run%h)) then
            run%idid = at_stop
         else if (run%setup%on(stepwise) .and. (run%t - t)*run%direction > 0) then
            run%idid = one_step
         else if (run%counters%steps >= most_steps) then
            call fail(run, too_many_steps, "500 steps have only reached T = "//text(run%t))
         else
            call weigh(run, rtol, atol)
            system%tolerance = run%atol
            if (run%idid == going_on .and. run%needs_slope) call find_first_slope(run, system)
            if (run%idid == going_on) call take_one_step(run, system)
         end if
      end do
   end subroutine advance

   pure subroutine weigh(run, rtol, atol)
      type(run_t), intent(inout) :: run
      real(wp), intent(inout) :: rtol(:), atol(:)
      real(wp) :: shortfall
      logical :: positive

      call set_weights(run, rtol, atol, positive)
      if (.not. positive) then
         call fail(run, zero_weight, "the tolerance of Y("//text(minloc(run%atol, dim=1))//") is zero at T = " &
                   //text(run%t)//"; make its ATOL positive")
         return
      end if
      shortfall = least_roundings*rounding_share(run)
      if (shortfall <= 1) return
      rtol = 2*shortfall*rtol
      atol = 2*shortfall*atol
      call fail(run, too_tight, "the tolerances were too tight at T = "//text(run%t)//", and have been enlarged")
   end subroutine weigh

   recursive subroutine find_first_slope(run, system)
      type(run_t), intent(inout) :: run
      class(ddassl_system_t), intent(inout) :: system
      real(wp) :: h
      integer :: status

      h = probed_share*abs(run%tout - run%t)
      if (.not. is_finite(h)) h = probed_share*max(1.0_wp, abs(run%t))
      system%slope = run%initial_slope
      call system%find_slope(run%t, run%y, run%direction*min(h, run%max_step), status)
      if (status == status_ok .and. all_finite(system%slope)) then
         run%initial_slope = system%slope
         run%needs_slope = .false.
      else
         call fail(run, no_slope, "no YPRIME was found at T = "//text(run%t)//"; check that Y admits one")
      end if
   end subroutine find_first_slope

   !> The distance to TOUT is the scale from which the first step is chosen.
   recursive subroutine take_one_step(run, system)
      type(run_t), intent(inout) :: run
      class(ddassl_system_t), intent(inout) :: system
      integer :: status, earlier_failures

      earlier_failures = run%counters%rejected - run%counters%divergences
      call run%step(system, merge(run%tout, run%tstop, run%steps_since_start == 0 .and. run%first_step == 0), status)
      if (status == status_ok) return
      if (status == status_stopped) then
         call fail(run, stopped, "RES set IRES = -2")
      else if (status == status_not_finite .and. system%refused) then
         call fail(run, refused, "RES set IRES = -1 however short the step")
      else if (status == status_not_finite) then
         call fail(run, corrector_failed, "RES gives NaN or infinity however short the step")
      else if (.not. run%diverged) then
         call fail(run, error_test_failed, "the error test fails repeatedly")
      else if (system%singular) then
         call fail(run, singular, "the iteration matrix is singular")
      else if (run%counters%rejected - run%counters%divergences - earlier_failures >= repeatedly) then
         call fail(run, both_failed, "the corrector and the error test fail repeatedly")
      else
         call fail(run, corrector_failed, "the corrector fails repeatedly")
      end if
      run%message = run%message//", after T = "//text(run%t)
   end subroutine take_one_step

   !> The layout is sealed with the state, since the arrays make no sense under another.
   subroutine carry_run(run, rwork, saving)
      type(run_t), intent(inout) :: run
      real(wp), target, contiguous, intent(inout) :: rwork(:)
      logical, intent(in) :: saving
      type(store_t) :: store
      integer :: layout(4), stored(4), k
      logical :: intact

      layout = [run%setup%neq, run%setup%maxord, merge(run%setup%ml, -1, run%setup%on(banded)), run%setup%mu]
      stored = layout
      store = store_t(rwork(at_state:real_slots), saving)
      do k = 1, size(stored)
         call store%carry(stored(k))
      end do
      call run%carry(store)
      call store%carry(run%first_step)
      call store%carry(run%direction)
      call store%carry(run%needs_slope)
      call store%seal(intact)
      if (intact .and. all(stored == layout)) then
         store = store_t(rwork(real_slots + 1:), saving)
         call run%carry_history(store)
      else
         call fail(run, illegal_input, "INFO(1) is 1, but RWORK holds no problem with this NEQ, MAXORD and band")
      end if
   end subroutine carry_run

   subroutine report(run, system, rwork, iwork)
      type(run_t), intent(in) :: run
      class(ddassl_system_t), intent(in) :: system
      real(wp), intent(inout) :: rwork(:)
      integer, intent(inout) :: iwork(:)

      if (.not. run%setup%on(continuing)) iwork(at_totals) = 0
      associate (c => run%counters)  ! The stepper counts its request for the first slope, which is no call of RES.
         iwork(at_totals) = iwork(at_totals) + [c%steps, c%evaluations + system%difference_evaluations &
                                                - merge(0, 1, run%setup%on(continuing)), system%jacobians, &
                                                c%rejected - c%divergences, c%divergences]
      end associate
      if (run%wanted > 0) rwork(at_h) = run%direction*min(run%wanted, run%max_step)
      rwork(at_tn) = run%t
      rwork(at_hold) = merge(run%h, 0.0_wp, run%steps_since_start > 0)
      iwork(at_next_order) = run%order
      iwork(at_last_order) = merge(run%degree, 0, run%steps_since_start > 0)
   end subroutine report
end module dynowrap_ddassl_call
