!> Unruh's method of seeking principal planes (1970), with bounds: the minimiser of SEEK, TPSEEK and PRSEEK.
module dynowrap_seek
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_model, only: model_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_seek_cycle, only: positive_curvatures, run_cycle
   use dynowrap_seek_ending, only: is_converged, leave_plateau, leave_saddle, look_around, polish
   use dynowrap_seek_state, only: seek_counts_t, seek_settings_t, seek_state_t
   use dynowrap_status, only: must_unwind, status_ok, status_max_iterations, status_stalled, status_too_large
   implicit none (type, external)
   private
   public :: seek, seek_counts_t, seek_settings_t

   !> So many cycles may treat small positive eigenvalues as zero before the variables are rescaled.
   integer, parameter :: patience = 20
contains
   !> Minimise a model of one output between its `lower` and `upper`. Results that were not reached are NaN.
   recursive subroutine seek(objective, settings, monitor, x, value, gradient, eigenvalues, counts, status)
      class(model_t), target, intent(inout) :: objective
      type(seek_settings_t), intent(in) :: settings
      class(monitor_t), target, intent(inout) :: monitor
      real(wp), target, intent(inout) :: x(:)  !! The start, and at each report to the monitor the best point.
      real(wp), intent(out) :: value, gradient(:)
      real(wp), intent(out) :: eigenvalues(:)  !! Of the last Hessian, falling.
      type(seek_counts_t), intent(out) :: counts
      integer, intent(out) :: status
      type(seek_state_t) :: state

      state%objective => objective
      state%monitor => monitor
      state%settings = settings
      call begin(state, x)
      if (state%status == status_ok) call iterate(state, x)
      x = state%x
      value = state%value
      gradient = not_a_number
      if (state%has_gradient) gradient = state%gradient
      eigenvalues = not_a_number
      if (state%has_hessian) then
         call state%axes%find(state%hessian, spread(.false., 1, size(x)), rescale=.false., status=status)
         if (status == status_ok) eigenvalues = state%axes%curvatures
      end if
      counts = state%counts
      status = state%status
   end subroutine seek

   recursive subroutine begin(state, x)
      type(seek_state_t), intent(inout) :: state
      real(wp), intent(in) :: x(:)
      real(wp) :: y(1)
      integer :: status

      allocate (state%x, source=state%clipped(x))
      allocate (state%base, source=state%x)
      state%value = not_a_number
      allocate (state%hessian(size(x), size(x)), stat=status)
      if (status /= 0) then
         state%status = status_too_large
         return
      end if
      call state%objective%evaluate(state%x, y, state%status)
      if (.not. state%settings%joint) state%counts%values = 1
      if (state%status /= status_ok) return
      state%value = y(1)
      state%first_value = y(1)
   end subroutine begin

   recursive subroutine iterate(state, x)
      type(seek_state_t), intent(inout) :: state
      real(wp), target, intent(inout) :: x(:)
      real(wp) :: lowest, earlier(size(x))
      integer :: flat_cycles, verdict, j
      logical :: converged

      lowest = state%value
      earlier = 0
      flat_cycles = 0
      do
         if (state%counts%iterations >= state%settings%max_iterations &
             .or. state%counts%values >= state%settings%max_values) state%status = status_max_iterations
         call state%expand()
         if (state%status /= status_ok) return
         state%counts%iterations = state%counts%iterations + 1
         call run_cycle(state, converged)
         if (state%status /= status_ok) return
         if (positive_curvatures(state) < count(state%axes%curvatures > 0)) flat_cycles = flat_cycles + 1
         if (.not. (converged .or. has_progressed(state, lowest, state%base))) then
            call resolve_stall(state, lowest, converged)
         end if
         if (flat_cycles >= patience) state%rescaled = .true.
         if (any(state%x /= state%base)) earlier = [(state%hessian(j, j), j=1, size(x))]
         if (converged) call confirm(state, earlier, converged)
         if (must_unwind(state%status)) return
         lowest = min(lowest, state%value)
         x = state%x
         call state%monitor%report(state%counts%iterations, state%value, 0.0_wp, verdict)
         if (verdict /= status_ok) state%status = verdict
         if (converged .or. state%status /= status_ok) return
      end do
   end subroutine iterate

   !> The error of a differenced gradient lets the values creep down for ever, in moves far below its resolution.
   pure logical function has_progressed(state, lowest, origin)
      type(seek_state_t), intent(in) :: state
      real(wp), intent(in) :: lowest, origin(:)
      real(wp), parameter :: creep = 1e-9_wp

      has_progressed = state%value < lowest - state%noise() &
                       .and. (state%objective%exact .or. any(abs(state%x - origin) > creep*state%sizes()))
   end function has_progressed

   !> After a cycle without progress: try other units first, then let the gradient decide.
   recursive subroutine resolve_stall(state, lowest, converged)
      type(seek_state_t), intent(inout) :: state
      real(wp), intent(in) :: lowest
      logical, intent(out) :: converged
      real(wp) :: origin(size(state%x))

      converged = .false.
      origin = state%x
      call state%need_gradient(counted=.true.)
      if (state%status /= status_ok) return
      converged = is_converged(state)
      if (converged) return
      if (.not. state%rescaled) then
         state%rescaled = .true.
         return
      end if
      call polish(state, converged)
      if (converged .or. has_progressed(state, lowest, origin)) return
      if (state%status == status_ok) state%status = status_stalled
   end subroutine resolve_stall

   !> A stationary point is the result only if nothing lower lies beside it.
   recursive subroutine confirm(state, earlier, converged)
      type(seek_state_t), intent(inout) :: state
      real(wp), intent(in) :: earlier(:)  !! The curvatures where the last step began.
      logical, intent(out) :: converged
      logical :: moved

      if (state%settings%closing_hessian .and. any(state%x /= state%base)) call state%take_hessian()
      call leave_saddle(state, moved)
      if (.not. moved) call leave_plateau(state, earlier, moved)
      if (.not. moved .and. state%settings%distrust) call look_around(state, moved)
      converged = .not. moved
   end subroutine confirm
end module dynowrap_seek
