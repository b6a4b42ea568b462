!> Knots (t, states, slopes) from which cubic Hermite interpolation gives the trajectory at any time.
module dynowrap_shooting_knots
   use dynowrap_kinds, only: wp
   use dynowrap_lane_steps, only: scheme_radau
   use dynowrap_shooting_mesh, only: duration_of, time_of
   use dynowrap_shooting_sampling, only: even_samples, states_within
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: hermite_knots

   !> The slopes of the quartic through five samples. They also serve stiff and algebraic states, whose rates say
   !> little or nothing.
   real(wp), parameter :: differences(0:4, 0:4) = reshape([-25, 48, -36, 16, -3, -3, -10, 18, -6, 1, 1, -8, 0, 8, -1, &
                                                           -1, 6, -18, 10, 3, 3, -16, 36, -48, 25], [5, 5])/12.0_wp
   !> An implicit step may leap over a fast transient at its start. It is then sampled in these pieces.
   real(wp), parameter :: layer_ends(0:3) = [0.0_wp, 1.0e-4_wp, 1.0e-2_wp, 1.0_wp]
   !> A transient counts from this share of a state's range or, if it has none, from the noise of the stage equations.
   real(wp), parameter :: least_layer = 1.0e-4_wp, stage_noise = 1.0e-9_wp
   !> Of each step. The slopes need four, and few nodes mean steps so long that cubics need more.
   integer, parameter :: usual_parts = 4, many_parts = 16, few_nodes = 16
   real(wp), parameter :: least_spacing = 1.0e3_wp*epsilon(1.0_wp)  !! Of the time, to leave the slopes three digits.
contains
   !> For the point evaluated last.
   subroutine hermite_knots(program, grid, knots)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: grid(:)
      real(wp), allocatable, intent(out) :: knots(:, :)
      real(wp), allocatable :: samples(:, :, :)
      real(wp) :: start, length
      logical :: layered(program%nodes - 1)
      integer :: parts, k, piece, part, filled

      parts = merge(usual_parts, many_parts, program%nodes > few_nodes)
      call even_samples(program, parts, samples)
      layered = .false.
      if (program%steps%scheme == scheme_radau) layered = has_layer(samples)
      allocate (knots(1 + 2*size(samples, 1), (parts + 1)*(size(layered) + 2*count(layered))))
      filled = 0
      do k = 1, size(layered)
         start = time_of(program%mesh(k), grid)
         length = duration_of(program%mesh(k), grid)
         if (layered(k)) then
            do piece = 1, ubound(layer_ends, 1)
               associate (from => layer_ends(piece - 1), to => layer_ends(piece))
                  call states_within(program, spread(k, 1, parts + 1), [(from + (to - from)*part/parts, &
                                                                         part=0, parts)], samples(:, :, k))
                  call append(knots, filled, samples(:, :, k), start + from*length, (to - from)*length)
               end associate
            end do
         else
            call append(knots, filled, samples(:, :, k), start, length)
         end if
         if (program%mesh(k)%closes .and. filled > 0) knots(1, filled) = grid(program%mesh(k)%interval + 1)
      end do
      if (filled < size(knots, 2)) knots = knots(:, :filled)
      do k = 1, filled
         knots(1, k) = min(max(knots(1, k), knots(1, max(k - 1, 1)), grid(1)), grid(size(grid)))
      end do
   end subroutine hermite_knots

   !> Whether a step's first sample lies off the cubic through the next four.
   pure function has_layer(samples)
      real(wp), intent(in) :: samples(:, 0:, :)
      logical :: has_layer(size(samples, 3))
      real(wp) :: least(size(samples, 1))
      integer :: k

      least = least_layer*(maxval(samples(:, 0, :), 2) - minval(samples(:, 0, :), 2)) &
              + stage_noise*abs(samples(:, 0, 1))
      do k = 1, size(has_layer)
         has_layer(k) = any(abs(samples(:, 0, k) + samples(:, 4, k) - 4*(samples(:, 1, k) + samples(:, 3, k)) &
                                + 6*samples(:, 2, k)) > least)
      end do
   end function has_layer

   !> Add the knots of evenly spaced samples, unless they are too close in time to give slopes.
   pure subroutine append(knots, filled, samples, start, length)
      real(wp), intent(inout) :: knots(:, :)
      integer, intent(inout) :: filled
      real(wp), intent(in) :: samples(:, 0:), start, length
      real(wp) :: spacing
      integer :: part, first, i, n

      n = size(samples, 1)
      spacing = length/ubound(samples, 2)
      if (.not. spacing > least_spacing*abs(start)) return
      do part = 0, ubound(samples, 2)
         filled = filled + 1
         first = min(max(part - 2, 0), ubound(samples, 2) - 4)
         knots(1, filled) = start + part*spacing
         do i = 1, n
            knots(1 + i, filled) = samples(i, part)
            knots(1 + n + i, filled) = sum(differences(:, part - first)*samples(i, first:first + 4))/spacing
         end do
      end do
   end subroutine append
end module dynowrap_shooting_knots
