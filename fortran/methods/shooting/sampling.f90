!> The trajectory between the nodes, by shorter steps from them.
module dynowrap_shooting_sampling
   use dynowrap_kinds, only: wp
   use dynowrap_substeps, only: batch
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: states_within, even_samples
contains
   !> The integrated states at `fractions` of `steps`, for the point evaluated last.
   subroutine states_within(program, steps, fractions, states)
      type(transcription_t), intent(inout) :: program
      integer, intent(in) :: steps(:)
      real(wp), intent(in) :: fractions(:)
      real(wp), intent(out) :: states(:, :)
      real(wp) :: columns(program%steps%height, batch), ends(program%n_states + 1, batch), guess(size(states, 1))
      integer :: before, count, i

      do before = 0, size(steps) - 1, batch
         count = min(batch, size(steps) - before)
         do i = 1, count
            associate (step => steps(before + i), fraction => fractions(before + i))
               columns(:, i) = program%columns(:, step)
               guess = (1 - fraction)*columns(:size(guess), i) + fraction*program%ends(:size(guess), step)
               call program%steps%shorten(columns(:, i), 0.0_wp, fraction)
               call program%steps%predict_stages(columns(:, i), guess)
            end associate
         end do
         call program%steps%advance(count, columns, ends)
         states(:, before + 1:before + count) = ends(:size(states, 1), :count)
      end do
   end subroutine states_within

   !> The integrated states (state, 0:parts, step) at equal parts of every step.
   subroutine even_samples(program, parts, samples)
      type(transcription_t), intent(inout) :: program
      integer, intent(in) :: parts
      real(wp), allocatable, intent(out) :: samples(:, :, :)
      real(wp) :: fractions(program%nodes - 1)
      integer :: steps(program%nodes - 1), part, k

      associate (n => program%steps%shape%n_ode)
         allocate (samples(n, 0:parts, size(steps)))
         steps = [(k, k=1, size(steps))]
         samples(:, 0, :) = program%columns(:n, :size(steps))
         samples(:, parts, :) = program%ends(:n, :)
      end associate
      do part = 1, parts - 1
         fractions = real(part, wp)/parts
         call states_within(program, steps, fractions, samples(:, part, :))
      end do
   end subroutine even_samples
end module dynowrap_shooting_sampling
